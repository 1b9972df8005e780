"""The covariance that a method gives, and the one that is active."""

from dataclasses import replace

import numpy as np

from jackreg.analysis import inference as formulas
from jackreg.analysis.inference import Inference, Names, Naming
from jackreg.analysis.interface.kept_refits import KeptRefits
from jackreg.analysis.notes import announce
from jackreg.analysis.subset_inference import infer_delete_d, needs_subsets
from jackreg.analysis.two_way import combined
from jackreg.core.arrays import Array
from jackreg.core.distribution import Distribution, Reference
from jackreg.core.linear.units import Units
from jackreg.errors import warn
from jackreg.inputs.options import ADJUSTED, BALANCED, Method


class Covariances(KeptRefits):
    """Turns deletions into an `Inference`."""

    def activate(self, method: Method, use_t: bool = True) -> Inference:
        self.use(method)
        inference = self.infer_any(method)
        announce(inference.notes)
        if method.cov_type == ADJUSTED and not use_t:
            warn(
                f"use_t=False discards the K and a of {ADJUSTED!r}, so where a few units dominate, "
                "tests and intervals will be far too confident. Leave use_t out."
            )
        self.active = inference if use_t else inference.without_t()
        return self.active

    def naming(self, method: Method) -> Naming:
        def names() -> Names:
            units = self.unit_labels(method.groups)
            units = replace(units, noun=method.term_noun or units.noun)
            return Names(self.labels, units, self.aliased_cautions())

        return names

    def infer_any(self, method: Method) -> Inference:
        """`infer`, for two-way groups as well."""
        if method.two_way is None:
            return self.infer(method)
        terms = self.terms(method)
        return combined(method, terms, [self.infer(own) for own in terms.distinct], self.labels)

    def infer(self, method: Method) -> Inference:
        """The covariance over the rows, or over one grouping."""
        naming = self.naming(method)
        if not self.has_closed_form and method.cov_type == BALANCED:
            deletions = self.deletions(method)
            return formulas.from_refits(
                deletions,
                self.review(method, deletions),
                method,
                naming,
                self.has_working_design,
                self.solution.absorbed,
            )
        if not self.has_closed_form:
            return self.working_refits(method, f"cov_type={method.cov_type!r}").infer(naming)
        design = self.closed_form(method.cov_type)
        if self.deletes_subsets and needs_subsets(method, self.solution):
            return infer_delete_d(design, method, naming).inference
        return formulas.closed_form(design, method, naming)

    def inference(self, method: Method) -> Inference:
        if self.active is None or method is not self.method:
            return self.infer_any(method)
        _ = self.distribution  # A result that was saved finds its rows again there.
        return self.active

    def inference_with_t(self, method: Method) -> Inference:
        """For what is derived from the fit, which uses t whatever the fit's `use_t`."""
        own = self.inference(method)
        return own if own.use_t else self.infer_any(method)

    @property
    def distribution(self) -> Distribution | None:
        if self.active is None:
            return None
        distribution = self.active.distribution
        if distribution.adjustment is not None and self.has_data:
            distribution.adjustment.read_rows_from(self._unchanged_units)
        return distribution

    def _unchanged_units(self) -> Units:
        self.check_unchanged()
        return self.working(ADJUSTED).units(self.method.groups)

    def bias(self, method: Method) -> Array:
        bias = self.inference(method).bias
        if bias is None:
            bias = self.infer(method.switched(BALANCED, self.offered)).bias
        assert bias is not None
        return bias

    def adjusted_reference(self) -> Reference:
        """Hansen's K and a for each coefficient, whichever covariance is active."""
        distribution = self.distribution
        if self.method.two_way is not None:
            self.method.two_way.refuse("The adjustment by K and a", "none is known for them")
        if distribution is None or distribution.adjustment is None:
            self.working("The adjustment by K and a")
            distribution = self.infer(self.as_type(ADJUSTED)).distribution
        aliased = distribution.estimable.is_aliased()
        return Reference(*np.where(aliased, np.nan, distribution.reference()))

    def detach(self) -> None:
        """Compute now what the active covariance would later need the data for."""
        if self.active is not None and self.has_data:
            self.active = replace(self.active, bias=self.bias(self.method))
            distribution = self.distribution
            assert distribution is not None
            distribution.detach()
