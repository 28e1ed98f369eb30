"""Fills each `<!-- generated: NAME -->` from the code: the commands, options and protos."""

import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import griffe
import typer
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorSet
from pydantic.fields import FieldInfo

import ffmservice
from ffmservice.cli.main import build_app
from ffmservice.v1 import access_pb2

ROOT = Path(__file__).resolve().parents[2]
_OPTIONS = {
    "Top level": ffmservice.PlanOptions,
    "`limits`": ffmservice.Limits,
    "`prior`": ffmservice.Prior,
    "`lesion`": ffmservice.Lesion,
    "`couch`": ffmservice.CouchPose,
}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_TYPES = {"boolean": "true or false", "object": "table"}
# The numbers of these fields in descriptor.proto, by which protoc locates a comment.
_MESSAGES, _ENUMS, _SERVICES, _SYNTAX, _MEMBERS = 4, 5, 6, 12, 2


def on_page_markdown(markdown: str, **_: object) -> str:
    parts = {"commands": commands, "options": options, "grpc": grpc}
    return re.sub(r"<!-- generated: (\w+) -->", lambda at: "\n\n".join(parts[at[1]]()), markdown)


def commands() -> Iterator[str]:
    def described(name: str, command: Any, parent: Any) -> Iterator[str]:
        context = typer.Context(command, parent, name, terminal_width=88)
        yield f"{'#' * max(2, len(context.command_path.split()))} {context.command_path}"
        yield f"```text\n{command.get_help(context)}\n```"
        for word, below in sorted(getattr(command, "commands", {}).items()):
            yield from described(word, below, context)

    return described("ffm", typer.main.get_command(build_app()), None)


def options() -> Iterator[str]:
    for title, model in _OPTIONS.items():
        source = griffe.load(f"{model.__module__}.{model.__name__}", search_paths=[ROOT])
        schemas = model.model_json_schema()["properties"]
        rows = (
            (f"`{key}`", _values(schemas[key]), _default(field), source[key].docstring.value)
            for key, field in model.model_fields.items()
        )
        yield from (f"## {title}", source.docstring.parsed[0].value.split("\n\n")[0])
        yield _table(("Key", "Values", "Default", "Meaning"), rows)


def _values(schema: dict[str, Any]) -> str:
    if "anyOf" in schema:
        return " or ".join(_values(each) for each in schema["anyOf"] if each.get("type") != "null")
    if "enum" in schema:
        return ", ".join(f"`{value}`" for value in schema["enum"])
    if "prefixItems" in schema:
        return f"{len(schema['prefixItems'])} numbers"
    if "items" in schema:
        return f"list, each a {_values(schema['items'])}"
    if isinstance(schema.get("additionalProperties"), dict):
        return f"table by name, each a {_values(schema['additionalProperties'])}"
    kind = schema.get("type", "object")
    bounds = [f"{sign} {schema[key]:.10g}" for key, sign in _BOUNDS.items() if key in schema]
    return f"{_TYPES.get(kind, kind)} {', '.join(bounds)}".strip()


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "Required"
    return f"`{json.dumps(field.default)}`" if isinstance(field.default, str | int | float) else ""


def grpc() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        compiled = Path(folder, "descriptors")
        protoc = [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--include_source_info"]
        protos = ROOT / "protos"
        names = sorted(path.relative_to(protos).as_posix() for path in protos.rglob("*.proto"))
        subprocess.run([*protoc, f"-o{compiled}", *names], cwd=protos, check=True)
        files = FileDescriptorSet.FromString(compiled.read_bytes()).file
    for file in sorted(files, key=lambda file: (not file.service, file.name)):
        yield from _proto_file(file)


def _proto_file(file: Any) -> Iterator[str]:
    comments = {
        tuple(place.path): f"{place.leading_comments}{place.trailing_comments}"
        for place in file.source_code_info.location
    }

    def section(item: Any, path: tuple[int, int], head: tuple[str, ...], rows: Any) -> list[str]:
        rows = [(*row, comments[*path, _MEMBERS, at]) for at, row in enumerate(rows)]
        table = _table((*head, "Notes"), rows) if rows else "It has no fields."
        level = "###" if path[0] == _SERVICES else "####"
        return [f"{level} {item.name}", " ".join(comments[path].split()), table]

    yield from (f"## {Path(file.name).name}", " ".join(comments[_SYNTAX,].split()))
    for at, service in enumerate(file.service):
        head = "Call", "Request → response", "Role"
        yield from section(service, (_SERVICES, at), head, map(_call, service.method))
    for at, message in enumerate(file.message_type):
        fields = (_field(field, message) for field in message.field)
        yield from section(message, (_MESSAGES, at), ("Field", "Number", "Type"), fields)
    for at, enum in enumerate(file.enum_type):
        values = ((f"`{value.name}`", value.number) for value in enum.value)
        yield from section(enum, (_ENUMS, at), ("Value", "Number"), values)


def _call(method: Any) -> tuple[str, str, str]:
    request = "stream " * method.client_streaming + _linked(method.input_type)
    response = "stream " * method.server_streaming + _linked(method.output_type)
    role = method.options.Extensions[access_pb2.required_role]
    name = access_pb2.Role.Name(role).removeprefix("ROLE_").lower() if role else ""
    return f"`{method.name}`", f"{request} →<br>{response}", name


def _field(field: Any, message: Any) -> tuple[str, int, str]:
    maps = {each.name: each for each in message.nested_type if each.options.map_entry}
    if entry := maps.get(field.type_name.rpartition(".")[2]):
        kind = "map of {} to {}".format(*map(_type, entry.field))
    elif field.proto3_optional:
        kind = f"optional {_type(field)}"
    elif field.HasField("oneof_index"):
        kind = f"{_type(field)}, one of `{message.oneof_decl[field.oneof_index].name}`"
    else:
        kind = "repeated " * (field.label == field.LABEL_REPEATED) + _type(field)
    return f"`{field.name}`", field.number, kind


def _type(field: Any) -> str:
    scalar = FieldDescriptorProto.Type.Name(field.type).removeprefix("TYPE_").lower()
    return _linked(field.type_name) if field.type_name else scalar


def _linked(type_name: str) -> str:
    package, _, name = type_name[1:].rpartition(".")
    return f"[{name}](#{name.lower()})" if package == "ffmservice.v1" else f"{package}.{name}"


def _table(head: tuple[str, ...], rows: Iterable[tuple[object, ...]]) -> str:
    lines = head, ("---",) * len(head), *rows
    cells = ([" ".join(str(cell).replace("|", r"\|").split()) for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)
