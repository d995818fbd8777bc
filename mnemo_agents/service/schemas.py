"""Describes the bodies in OpenAPI. The gate parses them itself, so a bad one gets a verdict."""

from typing import Any

from fastapi import FastAPI
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

_REFERENCE = "#/components/schemas/{model}"
_ANSWERS = {
    200: "Admitted. The body is the verdict.",
    202: "Escalated to a person. The body is the verdict.",
    400: "The body is not a JSON object.",
    401: "The token is missing or unknown.",
    403: "The token lacks the right, or is another tenant's.",
    409: "Rejected. The body is the verdict, with its reasons.",
    413: "The body is too large.",
    415: "The content type is not application/json.",
    422: "Rejected as malformed. The body is the verdict.",
    503: "The store cannot be used. Send it again.",
}


def takes(model: type[BaseModel]) -> dict[str, Any]:
    schema = {"$ref": _REFERENCE.format(model=model.__name__)}
    body = {"required": True, "content": {"application/json": {"schema": schema}}}
    answers = {status: {"description": text} for status, text in _ANSWERS.items()}
    return {"openapi_extra": {"requestBody": body}, "responses": answers}


def takes_decision(model: type[BaseModel]) -> dict[str, Any]:
    answers = {
        200: "Recorded. The body is the decision's verdict.",
        404: "The token's tenant has nothing with that id.",
        409: "It was decided otherwise, has expired, or does not wait.",
        422: "The body is not valid.",
    }
    described = takes(model)
    del described["responses"][202]
    described["responses"] |= {status: {"description": text} for status, text in answers.items()}
    return described


def add_schemas(app: FastAPI, *models: type[BaseModel]) -> None:
    _, found = models_json_schema([(m, "validation") for m in models], ref_template=_REFERENCE)
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        document = generate()
        document.setdefault("components", {}).setdefault("schemas", {}).update(found["$defs"])
        return document

    app.openapi = openapi  # type: ignore[method-assign]
