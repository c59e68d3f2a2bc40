"""Generates the API's OpenAPI description from its operations and their reports."""

from collections.abc import Sequence
from typing import NamedTuple

from pydantic.json_schema import (
    GenerateJsonSchema,
    JsonSchemaMode,
    JsonSchemaValue,
    models_json_schema,
)

from irrmirror.reports.base import ErrorReport, Report

_SCHEMAS = "#/components/schemas/{model}"
_MODE: JsonSchemaMode = "serialization"
# Generated clients name their own classes after the schemas, so these names have to stay.
_PUBLISHED_NAMES = {
    "ErrorReport": "Error",
    "NodeStatus": "Status",
    "ObjectList": "Objects",
    "ObjectReport": "Object",
    "SourceStatus": "Source",
    "VerdictList": "Verdicts",
    "VerdictReport": "Verdict",
    "VersionReport": "Version",
}


class Parameter(NamedTuple):
    """A part of an operation's path, if the path has `{name}`, or else of its query."""

    name: str
    description: str
    schema: JsonSchemaValue = {"type": "string"}  # noqa: RUF012 - it is only read
    is_required: bool = False


class Content(NamedTuple):
    """An answer that is not a report."""

    media_type: str
    schema: JsonSchemaValue = {"type": "string"}  # noqa: RUF012 - it is only read


class Operation(NamedTuple):
    """One route of the API, as a client sees it."""

    name: str
    path: str
    summary: str
    parameters: Sequence[Parameter]
    answer: type[Report] | Content


class _Schemas(GenerateJsonSchema):
    def normalize_name(self, name: str) -> str:
        return super().normalize_name(_PUBLISHED_NAMES.get(name, name))

    def field_title_should_be_set(self, schema: object) -> bool:
        return False


def describe(operations: Sequence[Operation]) -> JsonSchemaValue:
    """Return the OpenAPI 3.1 document."""
    answers = [operation.answer for operation in operations]
    reports: list[type[Report]] = [ErrorReport]
    reports += [answer for answer in answers if not isinstance(answer, Content)]
    references, definitions = models_json_schema(
        [(report, _MODE) for report in reports], ref_template=_SCHEMAS, schema_generator=_Schemas
    )

    def content(answer: type[Report] | Content) -> JsonSchemaValue:
        if isinstance(answer, Content):
            return {answer.media_type: {"schema": answer.schema}}
        return {"application/json": {"schema": references[answer, _MODE]}}

    error = {
        "description": "400 for a bad request, 404 if there is no such thing, 503 while not ready",
        "content": content(ErrorReport),
    }
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "irrmirror",
            "version": "1",
            "description": "Read-only. Later releases may add keys, and remove none.",
        },
        "paths": {
            operation.path: {"get": _described(operation, content(operation.answer))}
            for operation in operations
        },
        "components": {"schemas": definitions["$defs"], "responses": {"Error": error}},
    }


def _described(operation: Operation, content: JsonSchemaValue) -> JsonSchemaValue:
    responses: JsonSchemaValue = {"200": {"description": "The answer", "content": content}}
    if "text/plain" not in content:  # whose errors are plain too
        responses["default"] = {"$ref": "#/components/responses/Error"}
    return {
        "operationId": operation.name,
        "summary": operation.summary,
        "parameters": [_parameter(parameter, operation.path) for parameter in operation.parameters],
        "responses": responses,
    }


def _parameter(parameter: Parameter, path: str) -> JsonSchemaValue:
    is_in_path = f"{{{parameter.name}}}" in path
    return {
        "name": parameter.name,
        "in": "path" if is_in_path else "query",
        "required": is_in_path or parameter.is_required,
        "description": parameter.description,
        "schema": parameter.schema,
    }
