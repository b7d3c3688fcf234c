"""How to make a built-in family from another library's parameters, before they have values."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from cbma._families.family import Family


@dataclass(frozen=True)
class Slot:
    """A parameter: an array, or a symbol for one."""

    value: Any
    #: Whether it has a last axis over classes or components.
    by_class: bool = False


class Recipe:
    """``build`` takes the arguments in order. Each is a parameter, a ``Slot`` or another recipe."""

    def __init__(self, build: Callable[..., Family], *arguments: Any) -> None:
        self.build = build
        self.arguments = [a if isinstance(a, Recipe | Slot) else Slot(a) for a in arguments]

    def slots(self) -> Iterator[Slot]:
        for argument in self.arguments:
            yield from argument.slots() if isinstance(argument, Recipe) else [argument]

    def map(self, change: Callable[[Slot], Any]) -> "Recipe":
        """With each parameter's value changed, in the order of ``slots``."""
        arguments = (
            a.map(change) if isinstance(a, Recipe) else replace(a, value=change(a))
            for a in self.arguments
        )
        return Recipe(self.build, *arguments)

    def make(self) -> Family:
        return self.build(*(a.make() if isinstance(a, Recipe) else a.value for a in self.arguments))


def component_of(recipe: Recipe, component: int, has_one: Callable[[Any], bool]) -> Recipe:
    """From a recipe whose parameters have a last axis over components, or one value for all."""
    return recipe.map(
        lambda slot: (
            slot.value
            if getattr(slot.value, "ndim", 0) == 0
            else slot.value[..., 0 if has_one(slot.value) else component]
        )
    )
