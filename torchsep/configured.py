"""What `Separator` and `Enhancer` share: each holds one frozen configuration, and its buffers.

The configuration is saved as plain values, which name no class that a later release could move.
"""

from dataclasses import asdict, fields, replace
from typing import Any, ClassVar

from torch import nn

from torchsep.jobs.migrations import migrated_configuration


def configured(names: str) -> list[Any]:
    """Make a property for each named field of the configuration. Assigning makes a new one."""

    def forwarded(name: str) -> property:
        def read(module: ConfiguredModule) -> Any:
            return getattr(module.configuration, name)

        def assign(module: ConfiguredModule, value: Any) -> None:
            module.configuration = replace(module.configuration, **{name: value})

        return property(read, assign, doc=f"The `{name}` in use, as the class describes it.")

    return list(map(forwarded, names.split()))


def described(shown: dict[str, Any], settings: Any, preset: Any, **more: Any) -> str:
    """Write out a module's arguments, with the settings that differ from its preset's."""
    usual = asdict(preset)
    changed = {name: value for name, value in asdict(settings).items() if value != usual[name]}
    return ", ".join(f"{name}={value!r}" for name, value in (shown | changed | more).items())


class ConfiguredModule(nn.Module):
    configuration: Any
    _configuration_type: ClassVar[Any]
    _recipe_of: ClassVar[Any]  # writes it for the module's operator

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "configuration":  # a trace can read a ready string, but cannot make one
            self._recipe = self._recipe_of(value)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return state.pop("configuration").plain() | state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrated_configuration(state)
        names = {field.name for field in fields(self._configuration_type)} & state.keys()
        plain = {name: state.pop(name) for name in names}
        super().__setstate__(state)
        self.configuration = self._configuration_type.from_plain(plain)
