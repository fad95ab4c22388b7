"""A `[fields.NAME]` table."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from protocol.tables import AnySpelling, Count, Number, OneOrMore, Positive, Table


class FieldTable(Table):
    """A random field."""

    distribution: Annotated[Literal["normal", "lognormal"], AnySpelling]
    mean: Number
    std: Positive | None = None
    cov: Positive | None = None
    correlation: Annotated[Literal["exponential"], AnySpelling] = "exponential"
    length: Annotated[list[Positive], Field(min_length=1, max_length=3), OneOrMore]
    separable: bool = False
    expansion: Annotated[Literal["kl"], AnySpelling] = "kl"
    terms: Annotated[Count, Field(le=2000)] | None = None
    max_error: Annotated[Positive, Field(lt=1)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.std is None) == (self.cov is None):
            raise ValueError("give either std or cov")
        if self.distribution == "lognormal" and self.mean <= 0:
            raise ValueError("a lognormal field needs a positive mean")
        return self

    @property
    def typical_value(self) -> float:
        """A value at which the model can be set up and checked."""
        return self.mean
