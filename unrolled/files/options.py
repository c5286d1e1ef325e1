"""The `file.*` keys."""

from dataclasses import dataclass

from unrolled.errors import InputError

CONVENTIONS = {"hermitian": "y = h^H x", "plain": "y = H x"}
PARTS = ("cartesian", "degrees", "radians")


@dataclass(frozen=True)
class FileOptions:
    """How to read a file; `unrolled solve --keys` describes each."""

    variable: str | list[str] | None = None
    imag: str | None = None
    parts: str | None = None
    shape: list[int] | None = None
    layout: str | None = None
    rrhs: int | None = None
    users: list[int] | None = None
    users_per_instance: int | None = None
    convention: str | None = None
    skip_nan: bool = False
    samples: int = 128

    def __post_init__(self) -> None:
        if self.convention not in (None, *CONVENTIONS):
            raise InputError(
                f"file.convention is {self.convention!r}; set it to hermitian (y = h^H x) or plain (y = Hx)"
            )
        if self.parts not in (None, *PARTS):
            raise InputError(
                f"file.parts is {self.parts!r}; set it to cartesian, or for magnitude and phase to degrees or radians"
            )
        if self.users is not None and not (isinstance(self.users, list | tuple) and self.users):
            raise InputError(f"file.users is {self.users!r}; list them, counted from 0, as in 'file.users=[0,1,2,3]'")
        if isinstance(self.rrhs, list | tuple):
            raise InputError("file.rrhs counts the RRHs; list each one's antennas as in 'system.antennas=[4,8,2]'")
        if not isinstance(self.skip_nan, bool):
            raise InputError(f"file.skip_nan is {self.skip_nan!r}; set it to true or false")

    @property
    def name(self) -> str | None:
        """`variable` as the command line spells it."""
        if isinstance(self.variable, list | tuple):
            return f"[{','.join(map(str, self.variable))}]"
        return self.variable
