"""The kind of a problem: all that decides which steps solve it."""

from dataclasses import dataclass

from unrolled.system.problem import Problem


def moves_rf(given_rf: bool, antennas: int, chains: int, bits: int | None = None) -> bool:
    """Whether there is an analog stage to design. With N = M and free phases, one fixed stage is the best."""
    return not given_rf and (chains < antennas or bool(bits))


@dataclass(frozen=True)
class Signature:
    """What is fixed when a solver is exported. `subcarriers` counts those that are solved together."""

    users: int
    rrhs: int
    antennas: int
    rf_chains: int
    given_rf: bool
    given_error: bool
    phase_bits: int | None
    subcarriers: int = 1

    @staticmethod
    def of(problem: Problem) -> "Signature":
        """A given analog stage is on its grid already. Behind a fixed one, subcarriers have nothing in common."""
        given, bits = problem.rf is not None, problem.phase_bits
        sizes = problem.users, problem.rrhs, problem.antennas, problem.rf_chains
        together = problem.subcarriers if moves_rf(given, problem.antennas, problem.rf_chains, bits) else 1
        return Signature(*sizes, given, problem.error is not None, None if given else bits, together)

    @property
    def moves_rf(self) -> bool:
        return moves_rf(self.given_rf, self.antennas, self.rf_chains, self.phase_bits)

    def __str__(self) -> str:
        sizes = f"K={self.users}, R={self.rrhs}, M={self.antennas}, N={self.rf_chains}"
        if self.subcarriers > 1:
            sizes += f", S={self.subcarriers}"
        extras = {
            "a given analog stage": self.given_rf,
            "error covariances": self.given_error,
            f"{self.phase_bits}-bit phases": self.phase_bits,
        }
        named = " and ".join(name for name, holds in extras.items() if holds)
        return f"{sizes} with {named}" if named else sizes
