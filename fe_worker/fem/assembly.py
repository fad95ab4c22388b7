"""The matrix of some forms on the free degrees of freedom, with its pattern found once."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from fe_worker.fem.forms import Form, Operator
from fe_worker.fem.inputs import Sample
from fe_worker.fem.patches import Shape, remembered
from fe_worker.fem.pattern import Pattern
from protocol.arrays import Floats, Ints

_CHUNK = 2**19  # numbers in a work array
_OPERATOR_LIMIT = 20_000_000  # entries kept for moduli that vary from point to point: 240 MB


class Assembler:
    """Gives the entries of the lower triangle, in the order of the compressed columns `pattern`.

    On the nominal shape they are a fixed sparse operator times the moduli. A moved mesh, and a
    field on a large solid, whose operator would outweigh the factor, are integrated cell by cell.
    """

    def __init__(self, forms: Sequence[Form], free: Ints, size: int, shape: Shape) -> None:
        self.forms, self.shape = forms, shape
        numbers = np.full(size, -1, dtype=np.int64)
        numbers[free] = np.arange(len(free))
        cells = [form.patch.nodes for form in forms]
        pattern = Pattern(cells, numbers.reshape(len(shape.mesh.points), -1))
        self.pattern = pattern.lower
        self._slots = {form: pattern.slots(form.patch.nodes) for form in forms}
        self._kept: list[Form] = []
        self._integrated: list[Form] = []
        room = _OPERATOR_LIMIT
        for form in forms:
            entries = self._slots[form].size * len(form.patch.element.weights) * len(form.matrices)
            fits = form.uniform or entries <= room
            room -= entries if fits and not form.uniform else 0
            (self._kept if fits else self._integrated).append(form)

    @property
    def has_whole_operator(self) -> bool:
        """Whether `operator` covers every form: none was too large to keep."""
        return not self._integrated

    def entries(self, sample: Sample) -> Floats:
        if sample.shape.nominal and self._kept:
            entries, others = (
                self.operator @ self.moduli(sample, tuple(self._kept)),
                self._integrated,
            )
        else:
            entries, others = np.zeros(self.pattern.nnz + 1), list(self.forms)
        for form in others:
            moduli = [modulus.value for modulus in form.moduli(sample)]
            self._integrate(entries, form, sample.shape, moduli)
        return np.asarray(entries[:-1])

    def matrix(self, entries: Floats) -> sparse.csr_array:
        """With both triangles."""
        pattern = self.pattern
        lower = sparse.csc_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape)
        return sparse.csr_array(lower + sparse.tril(lower, -1).T)

    @remembered
    def moduli(self, sample: Sample, forms: tuple[Form, ...]) -> Floats:
        """All in a row: by form, then by matrix, then by point unless the form is uniform."""
        return np.concatenate(
            [
                modulus.value.reshape(-1)
                if form.uniform or modulus.shape
                else np.full(form.patch.size, modulus.value)
                for form in forms
                for modulus in form.moduli(sample)
            ]
        )

    @cached_property
    def operator(self) -> sparse.csr_array:
        """From `moduli` to the entries, and one more that gathers those of held components."""
        blocks = [
            self._uniform_column(form, term) if form.uniform else self._point_columns(form, term)
            for form in self._kept
            for term in range(len(form.matrices))
        ]
        return (blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, format="csc")).tocsr()

    def _integrate(self, entries: Floats, form: Form, shape: Shape, moduli: list[Floats]) -> None:
        operator = form.operator(shape)
        cells = len(operator.dofs)
        weights = [
            (modulus * operator.weights.value).reshape(cells, -1, 1, 1) for modulus in moduli
        ]
        for chunk, strain in _chunks(operator):
            law = sum(w[chunk] * matrix for w, matrix in zip(weights, form.matrices, strict=True))
            flat = (len(strain), -1, strain.shape[-1])
            local = strain.reshape(flat).mT @ (law @ strain).reshape(flat)
            np.add.at(entries, self._slots[form][chunk].ravel(), _triangles(local).ravel())

    def _uniform_column(self, form: Form, term: int) -> sparse.csc_array:
        entries = np.zeros(self.pattern.nnz + 1)
        self._integrate(entries, form, self.shape, list(np.eye(len(form.matrices))[term]))
        rows = np.flatnonzero(entries).astype(np.int32)
        starts = np.array([0, len(rows)], dtype=np.int32)
        return sparse.csc_array((entries[rows], rows, starts), shape=(len(entries), 1))

    def _point_columns(self, form: Form, term: int) -> sparse.csc_array:
        operator, slots = form.operator(self.shape), self._slots[form]
        weights = operator.weights.value.reshape(len(slots), -1, 1)
        data = np.empty((*weights.shape[:2], slots.shape[1]))
        for chunk, strain in _chunks(operator):
            data[chunk] = weights[chunk] * _triangles(strain.mT @ (form.matrices[term] @ strain))
        rows = np.broadcast_to(slots[:, None], data.shape).ravel()
        starts = np.arange(0, data.size + 1, slots.shape[1], dtype=np.int32)
        return sparse.csc_array(
            (data.ravel(), rows, starts), shape=(self.pattern.nnz + 1, weights.size)
        )


def _chunks(operator: Operator) -> Iterator[tuple[slice, Floats]]:
    cells = len(operator.dofs)
    step = max(_CHUNK // (operator.weights.value.size // cells * operator.dofs[0].size ** 2), 16)
    for start in range(0, cells, step):
        chunk = slice(start, start + step)
        yield chunk, operator.dense(chunk)


def _triangles(matrices: Floats) -> Floats:
    width = matrices.shape[-1]
    flat = matrices.reshape(*matrices.shape[:-2], width * width)
    return np.take(flat, np.flatnonzero(np.tri(width)), axis=-1)
