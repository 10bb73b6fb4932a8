"""The kinds of response. Each builds the matrix W, which says how alike two outcomes are."""

from collections.abc import Sequence

from eccf_cli.data.variables import Variable
from eccf_cli.stats.responses.base import Response
from eccf_cli.stats.responses.continuous import Continuous
from eccf_cli.stats.responses.groups import Grouped
from eccf_cli.stats.responses.ordered import Ordered
from eccf_cli.stats.responses.survival import Survival

# The first that accepts the columns is taken.
RESPONSES: tuple[type[Response], ...] = (Survival, Ordered, Grouped, Continuous)


def response_of(variables: Sequence[Variable]) -> Response:
    """Return these columns as the first kind of response that accepts them."""
    return next(kind for kind in RESPONSES if kind.accepts(variables))(tuple(variables))
