"""The table of bills: how to tell them apart, and what their columns mean."""

import re
from collections.abc import Callable, Mapping, Set
from typing import Literal, NamedTuple

from gateway.tools.files.amounts import OPENAI_USAGE_PARTS, OPENROUTER_COST_PARTS
from gateway.tools.files.rows import squash
from gateway.tools.reconcile.models import is_listed

Purpose = Literal["calls", "searches", "other"]
"""What a charge is for: a model's calls, searches that name no model, or anything else."""

Item = tuple[Purpose, str]
"""A charge's purpose, with the model or the description. No model means all of them."""

COUNTS = ("requests", "input_tokens", "output_tokens", "cache_read_tokens")
AMOUNTS = ("cost", "byok_cost")
TIMES = ("start", "end")

_SEARCH = re.compile(r"(web|file)[ _]search(?!.*storage)", re.IGNORECASE)
_UNIT = re.compile(r"input|output|cache|token|character|second|image|audio|text", re.IGNORECASE)
_NOT_A_CALL = re.compile(r"training|storage|session|interpreter", re.IGNORECASE)

# A cloud files its machines, disks and other services under AI too.
_RENTED = re.compile(
    r"provisioned|hosting|virtual machine|\b(v?cpu|gpu|vm|ram|instance|node|disk|notebook)s?\b",
    re.IGNORECASE,
)
_RENTED_UNIT = re.compile(r"hour|\bhrs?\b|day|month|byte|\b[gt]i?b", re.IGNORECASE)
_OTHER_SERVICE = re.compile(
    r"machine learning|sagemaker|databricks|search|kendra|rekognition|textract|comprehend",
    re.IGNORECASE,
)


def _model_item(row: Mapping[str, str]) -> Item:
    return "calls", row.get("model", "")


def _openai_item(row: Mapping[str, str]) -> Item:
    """Read a line item, such as `gpt-5, cached input` or `batch | gpt-5, output`."""
    text = row.get("description", "")
    model, _, unit = text.rpartition("|")[2].strip().partition(",")
    if _SEARCH.match(text):
        return "searches", text
    if not text or (not _NOT_A_CALL.search(text) and (_UNIT.search(unit) or is_listed(model))):
        return "calls", model
    return "other", text


def _anthropic_item(row: Mapping[str, str]) -> Item:
    kind = row.get("category", "")
    if _SEARCH.match(kind):
        return ("calls", row["model"]) if "model" in row else ("searches", kind)
    if squash(kind) in ("", "token", "tokens"):
        return _model_item(row)
    return "other", row.get("description", kind)


def _focus_item(row: Mapping[str, str]) -> Item:
    """Read a FOCUS row. The format has no column for the model, so the likely ones are tried."""
    if squash(row.get("category", "usage")) != "usage":
        return "other", row["category"]
    names = (row.get(field, "").partition(",")[0] for field in ("sku", "resource", "description"))
    model = row.get("model") or next(filter(is_listed, names), "")
    text, unit = row.get("description", ""), row.get("unit", "")
    other: Item = "other", row.get("service") or row.get("service_kind") or text
    if "model" in row:
        return "calls", model
    if _NOT_A_CALL.search(text) or _RENTED.search(text):
        return other
    if model and (model != row.get("resource") or not _RENTED_UNIT.search(unit)):
        return "calls", model
    if squash(row.get("service_kind", "")) not in ("", "generativeai", "aiandmachinelearning"):
        return other
    is_rented = _RENTED_UNIT.search(unit) or _OTHER_SERVICE.search(row.get("service", ""))
    return other if is_rented and "token" not in f"{text} {unit}".lower() else ("calls", "")


class BillLayout(NamedTuple):
    """One kind of file that a provider gives out."""

    name: str
    provider: str | None
    """The provider's id, or None if each row names it."""
    required: tuple[str, ...]
    """The fields that a file of this layout has a column for."""
    columns: Mapping[str, str]
    """Each field's columns, apart by spaces. Numbers are summed; of texts, the first holds."""
    item: Callable[[Mapping[str, str]], Item] = _model_item
    in_cents: bool = False
    decimals: int | None = 6
    """The decimals of a dollar to which each row is rounded, or None if only the file shows it."""
    repeats: str = ""
    """Its columns of tokens or money that are parts of those that are read, or are not billed."""

    def fields_in(self, names: Set[str]) -> dict[str, list[str]]:
        """Return the fields that have a column among the squashed names, with those columns."""
        found = {
            field: [name for name in map(squash, columns.split()) if name in names]
            for field, columns in self.columns.items()
        }
        return {field: columns for field, columns in found.items() if columns}


_OPENAI = {
    "start": "start_time_iso start_time",
    "end": "end_time_iso end_time",
    "account": "project_id",
}
_ANTHROPIC_API = {"start": "starting_at", "end": "ending_at", "account": "workspace_id"}
_ANTHROPIC_CSV = {"start": "usage_date_utc", "account": "workspace"}

BILL_LAYOUTS = (
    BillLayout(
        "OpenAI costs",
        "openai",
        ("start", "cost"),
        _OPENAI
        | {"cost": "amount.value", "currency": "amount.currency", "description": "line_item"},
        _openai_item,
    ),
    BillLayout(
        "OpenAI usage",
        "openai",
        ("start", "requests"),
        _OPENAI
        | {
            "model": "model",
            "requests": "num_model_requests",
            "input_tokens": "input_tokens",
            "output_tokens": "output_tokens",
            "cache_read_tokens": "input_cached_tokens",
        },
        repeats=f"{OPENAI_USAGE_PARTS} input_cache_write_tokens input_audio_tokens "
        "output_audio_tokens input_image_tokens output_image_tokens input_cached_audio_tokens "
        "input_cached_image_tokens",
    ),
    BillLayout(
        "Anthropic cost report",
        "anthropic",
        ("start", "cost"),
        _ANTHROPIC_API
        | {
            "cost": "amount",
            "currency": "currency",
            "model": "model",
            "category": "cost_type",
            "description": "description",
        },
        _anthropic_item,
        in_cents=True,
    ),
    BillLayout(
        "Anthropic usage report",
        "anthropic",
        ("start", "input_tokens", "output_tokens"),
        _ANTHROPIC_API
        | {
            "model": "model",
            "input_tokens": """uncached_input_tokens cache_read_input_tokens
                cache_creation.ephemeral_5m_input_tokens cache_creation.ephemeral_1h_input_tokens""",
            "output_tokens": "output_tokens",
            "cache_read_tokens": "cache_read_input_tokens",
        },
    ),
    BillLayout(
        "Anthropic cost CSV",
        "anthropic",
        ("start", "cost"),
        _ANTHROPIC_CSV | {"cost": "cost_usd", "model": "model", "category": "cost_type"},
        _anthropic_item,
        decimals=2,
        repeats="list_price_usd",
    ),
    BillLayout(
        "Anthropic usage CSV",
        "anthropic",
        ("start", "input_tokens", "output_tokens"),
        _ANTHROPIC_CSV
        | {
            "model": "model_version",
            "input_tokens": """usage_input_tokens_no_cache usage_input_tokens_cache_read
                usage_input_tokens_cache_write_5m usage_input_tokens_cache_write_1h""",
            "output_tokens": "usage_output_tokens",
            "cache_read_tokens": "usage_input_tokens_cache_read",
        },
    ),
    BillLayout(
        "OpenRouter calls",
        "openrouter",
        ("start", "call_id", "cost"),
        {
            "start": "created_at",
            "call_id": "generation_id",
            "model": "model_permaslug",
            "cost": "cost_total",
            "byok_cost": "byok_usage_inference",
            "input_tokens": "tokens_prompt",
            "output_tokens": "tokens_completion",
            "cache_read_tokens": "tokens_cached",
        },
        repeats=f"{OPENROUTER_COST_PARTS} tokens_reasoning",
    ),
    BillLayout(
        "OpenRouter activity",
        "openrouter",
        ("start", "cost", "model", "requests"),
        {
            "start": "date",
            "model": "model model_permaslug",
            "cost": "usage",
            "byok_cost": "byok_usage_inference",
            "requests": "requests",
            "input_tokens": "prompt_tokens",
            "output_tokens": "completion_tokens",
            "cache_read_tokens": "cached_tokens",
        },
        repeats="reasoning_tokens",
    ),
    BillLayout(
        "FOCUS",
        None,
        ("start", "end", "cost", "provider"),
        {
            "start": "ChargePeriodStart",
            "end": "ChargePeriodEnd",
            "cost": "BilledCost",
            "currency": "BillingCurrency",
            "provider": "ServiceProviderName ProviderName Provider",
            "account": "SubAccountId BillingAccountId",
            "category": "ChargeCategory",
            "service_kind": "ServiceSubcategory ServiceCategory",
            "service": "ServiceName",
            "model": "x_Model x_ModelName x_ModelId",
            "unit": "ConsumedUnit PricingUnit",
            "sku": "SkuId",
            "resource": "ResourceName",
            "description": "ChargeDescription",
            "requests": "x_Requests",
            "input_tokens": "x_InputTokens",
            "output_tokens": "x_OutputTokens",
            "cache_read_tokens": "x_CacheReadTokens",
        },
        _focus_item,
        decimals=None,
        repeats="""EffectiveCost ListCost ContractedCost ListUnitPrice ContractedUnitPrice
            x_SpreadCost x_CacheWriteTokens""",
    ),
)

COLUMN_NAMES = frozenset(
    name
    for layout in BILL_LAYOUTS
    for columns in layout.columns.values()
    for name in columns.split()
)
