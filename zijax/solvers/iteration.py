"""The protocol of an iterative estimator, and the one loop that drives them all."""

from typing import Protocol, TypeVar

from jaxtyping import ArrayLike

from zijax.numerics import loops

State = TypeVar("State")


class Estimator(Protocol[State]):
    """It holds the problem and the settings. All that changes between steps is in the state.

    The methods are pure, and a state is a tree of arrays whose shapes and types never change. So
    the same class runs under NumPy on the host, and inside a compiled program.
    """

    def init(self) -> State: ...

    def step(self, state: State) -> State: ...

    def is_running(self, state: State) -> ArrayLike: ...


def iterate(estimator: Estimator[State]) -> State:
    """The first state that is no longer running."""
    return loops.while_loop(estimator.is_running, estimator.step, estimator.init())
