"""The rule that every extensible class follows: a fast path never outlives what it speeds up."""

from typing import ClassVar


class Extensible:
    """A subclass that overrides one of the ``_plain`` hooks gets the default ``_fast`` ones."""

    _plain: ClassVar[tuple[str, ...]] = ()
    _fast: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)

        def depths(name: str) -> list[int]:
            return [depth for depth, owner in enumerate(cls.__mro__) if name in vars(owner)]

        newest = min(depths(name)[0] for name in cls._plain)
        base = cls.__mro__[depths("_fast")[0]]
        for name in cls._fast:
            if depths(name)[0] > newest:
                setattr(cls, name, vars(base)[name])
