"""A route with its options, which are read once, when the server starts."""

from dataclasses import dataclass

from ffmservice.core.errors import InputError
from ffmservice.core.settings import read_mapping
from ffmservice.devices.registry import create_device
from ffmservice.planning.options import PlanOptions
from ffmservice.service.settings import RouteSettings


@dataclass(frozen=True)
class Route:
    name: str
    settings: RouteSettings
    options: PlanOptions
    finds_target: bool
    """Then `options.roi` only holds the place of each case's own target."""


def load_route(name: str, settings: RouteSettings) -> Route:
    """Raises InputError for options that no case could be planned with."""
    try:
        values = read_mapping(settings.options)
        options = PlanOptions.parse({"roi": "the case's target"} | values, settings.options.name)
        if not all(map(str.strip, options.roi)):
            raise InputError("SETTINGS_INVALID", "roi is empty. Name a structure, or leave it out.")
        create_device(options.device, options.scanner, options.device_settings)
    except InputError as error:
        raise InputError(error.reason, f"The route {name!r}: {error.message}") from error
    return Route(name, settings, options, "roi" not in values)


def actor_of(route_name: str) -> str:
    """What records and the audit trail call a route."""
    return f"route:{route_name}"
