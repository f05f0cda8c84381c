"""What `Separator` and `Enhancer` share: each holds one frozen configuration, and its buffers."""

from dataclasses import asdict, fields, replace
from typing import Any, ClassVar

from torch import nn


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

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return state.pop("configuration").plain() | state

    def __setstate__(self, state: dict[str, Any]) -> None:
        configuration = self._configuration_type.taken_from(state)
        super().__setstate__(state)
        self.configuration = configuration


def fields_from(config: Any, saved: dict[str, Any], **nested: type) -> dict[str, Any]:
    """Pop a configuration's fields from what was saved, and make its `nested` objects again.

    Earlier releases saved those as objects, and some fields with a leading underscore.
    """
    names = {field.name for field in fields(config)}
    taken = {key.lstrip("_"): saved.pop(key) for key in list(saved) if key.lstrip("_") in names}
    for name, kind in nested.items():
        if isinstance(taken.get(name), dict):
            taken[name] = kind(**taken[name])
    return taken
