"""The Python client of the service. See docs/api.md."""

from ffmservice.service.client.client import Client
from ffmservice.service.client.connection import Credentials

__all__ = ["Client", "Credentials"]
