"""The page at /docs, on which to try the routes.

It is built from the OpenAPI description, so it cannot fall behind the routes. Its examples use
the served model's own ids, so they work as they stand.
"""

import base64
import hashlib
import json
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np

from bigtrace.model import Model
from bigtrace.model.features import SideFeatures
from bigtrace.report.markup import document, navigation, table, tag

LINKS = {"Report": "./", "OpenAPI description": "openapi.json"}
# The fields that carry a request's data are listed before its options.
FIRST_FIELDS = ("rows", "cols", "values", "weights", "features")


def page(description: dict[str, Any], model: Model) -> str:
    """The whole page, which loads nothing and may send requests only to the service itself."""
    assets = files("bigtrace.service")
    script = assets.joinpath("explorer.js").read_text(encoding="utf-8")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    examples, schemas = _examples(model), description["components"]["schemas"]
    forms = "".join(
        _form(method, path, operation, schemas, examples.get(operation["operationId"], {}))
        for path, operations in description["paths"].items()
        for method, operation in operations.items()
        if "text/html" not in operation["responses"]["200"]["content"]
    )
    token = '<label class="token">Token <input id="token" type="password"></label>'
    body = (
        f"<header>{tag('p', 'bigtrace service', 'name')}{navigation(LINKS)}</header>\n"
        f"<main><h1>Try the API</h1><p>{_prose(description['info']['description'])}</p>"
        f"{token if 'security' in description else ''}{forms}</main>\n<script>{script}</script>"
    )
    return document(
        "bigtrace: try the API",
        body,
        style=assets.joinpath("explorer.css").read_text(encoding="utf-8"),
        allowed=f"script-src 'sha256-{digest}'; connect-src 'self'",
    )


def _examples(model: Model) -> dict[str, dict[str, Any]]:
    """A request for each route, by the name of its function."""
    rows = model.row_map.arrow[:2].to_pylist()
    cols = model.col_map.take(np.argsort(-model.col_counts, kind="stable")[:3]).to_pylist()
    low, high = model.value_range
    entries = {"cols": cols[:2]} | ({} if model.implicit else {"values": [high, low][: len(cols)]})
    pairs = {"rows": [rows[0]] * len(cols), "cols": cols}
    return {
        "recommend": {"row": rows[0], "top": 5},
        "predict": pairs | ({"interval": 0.9} if model.calibration else {}),
        "evaluate": pairs | {"values": [high] * len(cols), "top": 5},
        "recommend_many": {"rows": rows, "top": 3, "exclude": cols[:1]},
        "new_column": {"features": _blank(model.col_features), "predict": rows, "top": 5},
        "similar_many": {"cols": cols[:2], "top": 3},
        "similar_rows": {"row": rows[0], "top": 5},
        "similar_rows_many": {"rows": rows, "top": 3},
        "fold_in": {**entries, "predict": cols[2:], "top": 5},
        "similar": {"col": cols[0], "top": 5},
    }


def _blank(features: SideFeatures | None) -> dict[str, None]:
    """A record with the columns that the model uses, for the reader to fill in."""
    return dict.fromkeys(features.encoder.names if features and features.encoder else ())


def _prose(markdown: str) -> str:
    """Escape a description, and set what it puts between backticks as code."""
    pieces = markdown.replace("\n", " ").split("`")
    return "".join(tag("code", piece) if k % 2 else escape(piece) for k, piece in enumerate(pieces))


def _form(
    method: str,
    path: str,
    operation: dict[str, Any],
    schemas: dict[str, Any],
    example: dict[str, Any],
) -> str:
    if "requestBody" in operation:
        reference = operation["requestBody"]["content"]["application/json"]["schema"]["$ref"]
        inputs = _body(schemas[reference.rpartition("/")[2]], example)
    else:
        inputs = "".join(_parameter(one, example) for one in operation.get("parameters", []))
    # A relative address keeps the page working behind a proxy that adds a prefix.
    return (
        f'<details class="card route"><summary>{tag("b", method.upper())} {tag("code", path)} '
        f"<span>{_prose(operation['description'])}</span></summary>"
        f'<form data-method="{method.upper()}" data-path="{escape(path[1:])}">{inputs}'
        '<button>Send</button><pre class="command" hidden></pre>'
        '<p class="status" role="status"></p><pre class="answer" hidden></pre></form></details>'
    )


def _parameter(parameter: dict[str, Any], example: dict[str, Any]) -> str:
    name, schema = parameter["name"], parameter["schema"]
    value = escape(str(example.get(name, "")))
    control = f'<input name="{name}" value="{value}"{" required" * parameter["required"]}>'
    if schema.get("type") == "boolean":
        options = "".join(tag("option", word) for word in ("", "true", "false"))
        control = f'<select name="{name}">{options}</select>'
    elif schema.get("type") == "array":
        control = f'<textarea name="{name}" rows="1" placeholder="one to a line"></textarea>'
    meaning = _prose(schema.get("description", ""))
    return f'<label class="field">{tag("code", name)}{control}<span>{meaning}</span></label>'


def _body(schema: dict[str, Any], example: dict[str, Any]) -> str:
    fields = [
        (name, ("Required. " if name in schema.get("required", ()) else "") + _meaning(field))
        for name, field in schema["properties"].items()
    ]
    order = list(dict.fromkeys([*FIRST_FIELDS, *example, *schema["properties"]]))
    fields.sort(key=lambda field: order.index(field[0]))
    text = escape(json.dumps(example, ensure_ascii=False))
    editor = f'<textarea class="body" rows="3" aria-label="Body as JSON">{text}</textarea>'
    return table([], fields) + editor


def _meaning(field: dict[str, Any]) -> str:
    return str(field.get("description", "")).replace("`", "")
