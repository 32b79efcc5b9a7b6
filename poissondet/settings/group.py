"""The base of every group of settings."""

from typing import Any

from pydantic import BaseModel, ConfigDict


class Group(BaseModel):
    """Frozen settings that reject unknown keys. A field's docstring is its documentation."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    def values_of(self, group: type["Group"]) -> dict[str, Any]:
        """The values of one group, as JSON types."""
        return self.model_dump(mode="json", include=set(group.model_fields))
