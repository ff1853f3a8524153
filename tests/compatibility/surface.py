"""Describes the public surface of the `gateway` that is imported, and compares two descriptions.

A description maps each name to its words: attributes, flags, parameters, labels or values. A word
that starts with `needs:` is something that a caller must give.
"""

import dataclasses
import inspect
import re
from contextlib import suppress
from enum import EnumType
from importlib import import_module
from inspect import Parameter
from typing import Literal, get_args, get_origin

import typer.main

from gateway import CacheHit, CacheStats, InferenceEnd
from gateway.cli import app
from gateway.config import Config

NEEDS = "needs:"
PACKAGES = ("", ".client", ".events", ".fabric", ".usage", ".prices", ".access", ".ledger.embedded")
WHOLE_MODULES = ("errors", "proto.telemetry_pb2", "proto.telemetry_pb2_grpc")
PROTOCOLS = "__enter__ __exit__ __aenter__ __aexit__ __iter__ __next__ __aiter__ __anext__ __len__"
BY_POSITION = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def describe(running):
    """Return each part of the surface, given a gateway that runs in this process with a budget."""
    objects = dict(public_objects())
    return {
        "python": python_names(objects) | {"run_gateway yields": attributes(type(running.app))},
        "signatures": dict(signatures(objects)),
        "commands": dict(commands(typer.main.get_command(app), "bardo-gateway")),
        "routes": dict(routes(running.http.get("/openapi.json").raise_for_status().json())),
        "rpcs": {f"{rpc.service}/{rpc.name}": [rpc.shape] for rpc in running.app.rpcs},
        "config": dict(config_keys()),
        "metrics": dict(metrics(running)),
    }


def breaks(released, current):
    """List what the release had and is gone, and what a caller must now give besides."""
    found = [f"{name} is gone" for name in released if name not in current]
    for name in released.keys() & current.keys():
        old, new = set(released[name]), set(current[name])
        found += [f"{name} lost {word}" for word in old - new if not word.startswith(NEEDS)]
        found += [f"{name} now {word}" for word in new - old if word.startswith(NEEDS)]
    return sorted(found)


def signature_breaks(released, current):
    """List each way in which a call that the release took would now fail or change its meaning."""
    found = []
    for name, old in released.items():
        problems = _call_breaks(old, current[name]) if name in current else ["is gone"]
        found += [f"{name} {problem}" for problem in problems]
    return found


def _call_breaks(old_text, new_text):
    if old_text.startswith("async") != new_text.startswith("async"):
        yield "changed between async and plain"
    old, new = _parameters(old_text), _parameters(new_text)
    for position, (name, was) in enumerate(old.items()):
        now = new.get(name)
        if was.kind in VARIADIC:
            if was.kind not in [parameter.kind for parameter in new.values()]:
                yield f"lost {was}"
        elif now is None:
            yield f"lost {name}"
        elif now.kind not in (was.kind, Parameter.POSITIONAL_OR_KEYWORD):
            yield f"made {name} {now.kind.description}"
        elif was.kind in BY_POSITION and list(new).index(name) != position:
            yield f"moved {name}"
    yield from (f"now needs {name}" for name in sorted(_required(new) - _required(old)))


def _parameters(text):
    listed = text.removeprefix("async ")[1:-1]
    return inspect.signature(eval(f"lambda {listed}: None")).parameters


def _required(parameters):
    return {p.name for p in parameters.values() if p.default is p.empty and p.kind not in VARIADIC}


def public_objects():
    """Yield each public Python name with its object."""
    for package in PACKAGES:
        module = import_module(f"gateway{package}")
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)
    for path in WHOLE_MODULES:
        module = import_module(f"gateway.{path}")
        for name, value in vars(module).items():
            if not name.startswith("_") and _is_ours(value):
                yield f"{module.__name__}.{name}", value
    yield "gateway.app.run_gateway", import_module("gateway.app").run_gateway
    yield "gateway.config.Config", Config


def _is_ours(value):
    return str(getattr(value, "__module__", "")).partition(".")[0] == "gateway"


def python_names(objects):
    """Map each name to its attributes and public base classes, or to a Literal's values."""
    classes = [value for value in objects.values() if inspect.isclass(value)]
    found = {}
    for name, value in objects.items():
        if inspect.isclass(value):
            bases = [f"is:{base.__name__}" for base in value.__mro__[1:] if base in classes]
            found[name] = [*bases, *attributes(value)]
        else:
            found[name] = _literals(value)
    return found


def _literals(annotation):
    if isinstance(annotation, EnumType):
        return [member.value for member in annotation]
    if get_origin(annotation) is Literal:
        return [str(choice) for choice in get_args(annotation)]
    return [choice for part in get_args(annotation) for choice in _literals(part)]


def attributes(cls):
    """List a class's public methods, fields and attributes, with those that its methods set."""
    if hasattr(cls, "DESCRIPTOR"):
        return sorted(cls.DESCRIPTOR.fields_by_name)
    names = {*getattr(cls, "__members__", ()), *getattr(cls, "model_fields", ())}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    for base in filter(_is_ours, cls.__mro__):
        names |= vars(base).keys()
        for method in filter(_is_method, vars(base).values()):
            names.update(re.findall(r"\bself\.(\w+)\b(?!\()", inspect.getsource(method)))
    public = {name for name in names if not name.startswith(("_", "model_config"))}
    return sorted(public | names.intersection(PROTOCOLS.split()))


def _is_method(value):
    """Say whether it is a function with source, which a generated `__init__` is not."""
    return inspect.isfunction(value) and inspect.unwrap(value).__code__.co_filename.endswith(".py")


def signatures(objects):
    """Yield the arguments of each public function, constructor and method."""
    for name, value in objects.items():
        if inspect.isfunction(value):
            yield name, _signature(value)
        elif inspect.isclass(value) and ".proto." not in name:  # buf checks what is generated
            if _has_own_constructor(value):
                yield name, _signature(value)
            for attribute in attributes(value):
                member = getattr(value, attribute, None)
                is_function = inspect.isfunction(member) or inspect.ismethod(member)
                if is_function and not attribute.startswith("_"):
                    yield f"{name}.{attribute}", _signature(member)


def _has_own_constructor(cls):
    if issubclass(cls, Exception):
        return inspect.isfunction(cls.__init__)
    return not hasattr(cls, "__members__")  # an enum's differs between versions of Python


class _Default:
    def __repr__(self):
        return "..."


def _signature(function):
    parameters = [
        Parameter(p.name, p.kind, default=p.empty if p.default is p.empty else _Default())
        for p in inspect.signature(function).parameters.values()
    ]
    prefix = "async " if inspect.iscoroutinefunction(function) else ""
    return f"{prefix}{inspect.Signature(parameters)}"


def commands(command, path):
    """Yield each command with its flags, their variables and choices, and its arguments."""
    words, position = [], 0
    for parameter in command.params:
        names = [*parameter.opts, *parameter.secondary_opts]
        if parameter.param_type_name == "argument":
            position += 1
            names = [f"argument{position}"]
        name, variables = names[0], parameter.envvar or []
        variables = [variables] if isinstance(variables, str) else variables
        words += [*names, *(f"{name}=${variable}" for variable in variables)]
        words += [f"{name}={choice}" for choice in _option_choices(parameter.type_descriptor)]
        if parameter.multiple or parameter.nargs == -1:
            words.append(f"{name}...")
        if parameter.required:
            words.append(NEEDS + name)
    yield path, words
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from commands(subcommand, f"{path} {name}")


def _option_choices(descriptor):
    """Yield an option's fixed choices, and the words of its help that its own parser takes."""
    yield from _literals(descriptor.annotation)
    info = descriptor.parameter_info
    for word in re.findall(r"\w+", info.help or "") if info.parser else ():
        with suppress(typer.BadParameter):
            yield info.parser(word)


def routes(document):
    """Yield each route with its parameters, their choices, and the media types in and out."""
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            words = [f"takes:{m}" for m in operation.get("requestBody", {}).get("content", ())]
            words += [f"returns:{media}" for media in operation["responses"]["200"]["content"]]
            for parameter in operation["parameters"]:
                name = parameter["name"]
                words += [name, *(f"{name}={c}" for c in _choices(parameter["schema"], document))]
                if parameter["required"]:
                    words.append(NEEDS + name)
            yield f"{method.upper()} {path}", words


def config_keys():
    """Yield each table of the configuration with its keys and their choices."""
    document = Config.model_json_schema()

    def tables(schema, path):
        for form in _forms(schema, document):
            if keys := form.get("properties"):
                words = [*keys, *(NEEDS + key for key in form.get("required", ()))]
                words += [f"{key}={c}" for key in keys for c in _choices(keys[key], document)]
                yield path or "(top)", words
                for key in keys:
                    yield from tables(keys[key], f"{path}.{key}".lstrip("."))
            patterns = form.get("patternProperties", {}).values()
            for entry in (form.get("items"), form.get("additionalProperties"), *patterns):
                if isinstance(entry, dict):
                    yield from tables(entry, f"{path}.*")

    return tables(document, "")


def _forms(schema, document):
    """Yield a JSON schema's alternatives, with references followed."""
    if "$ref" in schema:
        target = document
        for step in schema["$ref"].split("/")[1:]:
            target = target[step]
        yield from _forms(target, document)
    elif "anyOf" in schema:
        for alternative in schema["anyOf"]:
            yield from _forms(alternative, document)
    else:
        yield schema


def _choices(schema, document):
    schema = schema.get("items", schema)  # a parameter that may repeat may also come once
    return [choice for form in _forms(schema, document) for choice in form.get("enum", ())]


def metrics(running):
    """Yield each metric with its kind, its name in Prometheus, its labels and their fixed values."""
    running.publish(  # some gauges are absent without traffic
        InferenceEnd(input_tokens=10, cache_read_tokens=5, cost_usd=0.01),
        CacheHit(cache_layer="L3_hash"),
        CacheStats(cache_layer="L3_hash", entries=1, max_entries=2),
    )
    for metric in running.app.metrics.snapshot().families:
        fixed = [f"{label}={value}" for label, values in metric.fixed.items() for value in values]
        names = [f"kind:{metric.kind}", f"prometheus:{metric.prometheus_name}"]
        yield metric.name, [*names, *metric.labels, *fixed]
