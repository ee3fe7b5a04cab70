"""The configuration as ROS parameters: `config_file` first, then the parameters that the node was started with."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from dlio_py.common.errors import DlioError
from dlio_py.config.loader import load_config, parameters, parse_value
from dlio_py.config.schema import Config, Spec

_CONFIG_FILE = Spec("A YAML file, as `dlio run --config` takes. Other parameters override it.")
_PRIVATE_OVERRIDES = "_parameter_overrides"  # of a Node; a later rclpy may lack it
_BOX = "scan.body_min", "scan.body_max"
_OWNED_BY_RCLPY = ("use_sim_time", "start_type_description_service")


class Parameters:
    """Declares and checks the parameters. `config` is replaced when a live one changes; any thread may read it."""

    def __init__(self, node: Node, check: Callable[[Config], None]) -> None:
        """`check` raises DlioError for a configuration that this computer cannot serve."""
        self._node, self._check = node, check
        given = self._overrides()
        path = given.pop("config_file", None) or ""
        if not isinstance(path, str):
            raise DlioError(f"`config_file` is {path!r}, but must be the path of a YAML file.")
        self.config: Config = load_config(path or None, given)
        check(self.config)
        self._values = {name: value for name, value, _ in parameters(self.config)}
        self._declare("config_file", path, _CONFIG_FILE)
        for name, value, spec in parameters(self.config):
            self._declare(name, value, spec)
        node.add_on_set_parameters_callback(self._on_set)

    def _overrides(self) -> dict[str, Any]:
        """All of them, so that an unknown one is refused rather than dropped.

        ROS reads `[]`, which `ros2 param dump` writes, as no value. rclpy's public way to list overrides fails on that.
        """
        overrides = getattr(self._node, _PRIVATE_OVERRIDES, None)
        if overrides is None:
            overrides = _declared_overrides(self._node.get_name())
        given = {name: parameter.value for name, parameter in overrides.items()}
        return {name: [] if value is None else value for name, value in given.items() if name not in _OWNED_BY_RCLPY}

    def _declare(self, name: str, value: Any, spec: Spec) -> None:
        descriptor = _describe(value, spec)
        if not isinstance(value, tuple):
            self._node.declare_parameter(name, value, descriptor, ignore_override=True)
            return
        # rclpy infers a type from the first value, and would take an empty list for bytes.
        self._node.declare_parameter(name, [0.0], ignore_override=True)
        self._node.set_parameters([Parameter(name, Parameter.Type.DOUBLE_ARRAY, list(value))])
        descriptor.type = Parameter.Type.DOUBLE_ARRAY.value
        self._node.set_descriptor(name, descriptor)

    def _on_set(self, changes: list[Parameter]) -> SetParametersResult:
        """`ros2 param set` gives a box's corners one by one. While one is unset, there is no box."""
        for change in changes:
            if change.name in self._values and change.value is None:
                return SetParametersResult(successful=False, reason=f"`{change.name}` needs a value.")
        values = self._values | {change.name: change.value for change in changes}
        try:
            corners = [parse_value(name, values[name]) for name in _BOX]
            config = load_config(None, values if all(corners) else values | dict.fromkeys(_BOX))
            if config.map != self.config.map:
                self._check(config)
        except DlioError as error:
            return SetParametersResult(successful=False, reason=str(error))
        self.config, self._values = config, values
        return SetParametersResult(successful=True)


def _declared_overrides(name: str) -> dict[str, Parameter]:
    """The public way: a second node of this name declares them all."""
    try:
        node = Node(
            name,
            enable_rosout=False,
            start_parameter_services=False,
            automatically_declare_parameters_from_overrides=True,
        )
    except (TypeError, ValueError, RuntimeError) as error:
        raise DlioError(f"rclpy cannot list the parameters ({error}). Leave out those that are `[]`.") from None
    overrides = node.get_parameters_by_prefix("")
    node.destroy_node()
    return overrides


def _describe(value: Any, spec: Spec) -> ParameterDescriptor:
    descriptor = ParameterDescriptor(description=spec.help + (f" [{spec.unit}]" if spec.unit else ""))
    descriptor.read_only = not spec.live
    descriptor.dynamic_typing = spec.live and isinstance(value, float | tuple)  # so that 1 serves for 1.0
    if spec.choices:
        descriptor.additional_constraints = "One of: " + ", ".join(map(str, spec.choices))
    elif spec.length:
        each = f", each from {spec.limits[0]:g} to {spec.limits[1]:g}" if spec.limits else ""
        descriptor.additional_constraints = f"Empty, or {spec.length} numbers{each}"
    elif spec.limits and isinstance(value, float):
        low, high = map(float, spec.limits)
        descriptor.floating_point_range = [FloatingPointRange(from_value=low, to_value=high)]
    elif spec.limits:
        low, high = map(int, spec.limits)
        descriptor.integer_range = [IntegerRange(from_value=low, to_value=high, step=1)]
    return descriptor
