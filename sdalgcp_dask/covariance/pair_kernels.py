"""Kernels that turn pairs of regions into weights on the distance grid, and weights into integrals.

Binning a distance is a scattered write, which cannot be vectorised. The distances in each span ``[d, 6 d]`` are first
condensed into twelve, at its Chebyshev points, with signed masses that keep their moments. Whatever the range, the
correlation is smooth over such a span, and so it has the same mean on both.
"""

from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sdalgcp_dask.core.arrays import Floats, Ints, inner_kernel, kernel

_BATCH = 2048  # point pairs held at once, to stay in the first-level cache
_COPIES = 4  # of each bin's moments, so that successive additions do not wait for each other
_FRACTION_BITS = 20  # of a float32's 23; the other three and the exponent are the bin
_FIRST_BIN = 127 * 8
_LANES = 16  # distances measured at a step
_FEW = 64  # distances that are quicker to bin than to condense
_ROOM = _BATCH + _LANES
_SPAN = 6  # the ratio of the longest distance to the shortest, among those condensed together
_DEGREES = 12
_PLACES = np.cos(np.pi * (np.arange(_DEGREES) + 0.5) / _DEGREES)
_SECOND = _PLACES**2 - 1 / 2
_FOURTH = _SECOND**2 - 1 / 8
_MOMENTS_TO_MASSES = np.linalg.inv(
    [_FOURTH**i * _SECOND**j * _PLACES**k for i in range(3) for j in range(2) for k in range(2)]
)


@intrinsic
def _add_moments(_context: Any, moments: Any, index: Any, weight: Any, place: Any) -> Any:
    """``moments[index:index + 4] += weight * place ** (0, 1, 2, 3)`` as one vector operation."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, index, weight, place = arguments
        single = ir.VectorType(ir.FloatType(), 4)
        double = ir.VectorType(ir.DoubleType(), 4)
        lane = ir.IntType(32)

        def spread(value: Any, lanes: list[int]) -> Any:
            pair = builder.insert_element(ir.Constant(single, [1.0] * 4), value, lane(1))
            return builder.shuffle_vector(pair, pair, ir.Constant(ir.VectorType(lane, 4), lanes))

        odd = builder.fmul(spread(place, [0, 1, 0, 1]), spread(weight, [1, 1, 1, 1]))
        terms = builder.fmul(odd, spread(builder.fmul(place, place), [0, 0, 1, 1]))
        data = context.make_array(signature.args[0])(context, builder, array).data
        address = builder.bitcast(builder.gep(data, [index]), double.as_pointer())
        total = builder.fadd(builder.load(address, align=8), builder.fpext(terms, double))
        builder.store(total, address, align=8)

    return types.void(moments, types.uint64, types.float32, types.float32), generate


@intrinsic
def _measure_lanes(_context: Any, batch: Any, held: Any, local: Any, start: Any, point: Any) -> Any:
    """Fill ``batch[:, held:]`` with the squared distances and joint masses of ``point`` and ``local[:, start:]``.

    ``point`` and the rows of ``local`` are x, y, z and mass.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _, held, _, start, point = arguments
        vector = ir.VectorType(ir.FloatType(), _LANES)
        lane = ir.IntType(32)

        def address(argument: int, row: int, column: Any) -> Any:
            data = context.make_array(signature.args[argument])(context, builder, arguments[argument]).data
            index = builder.add(column, column.type(row * _ROOM))
            return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())

        def spread(row: int) -> Any:
            first = builder.insert_element(ir.Constant(vector, None), builder.extract_value(point, row), lane(0))
            return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(lane, _LANES), None))

        rows = [builder.load(address(2, row, start), align=4) for row in range(4)]
        gaps = [builder.fsub(rows[axis], spread(axis)) for axis in range(3)]
        squares = reduce(builder.fadd, [builder.fmul(gap, gap) for gap in gaps])
        builder.store(squares, address(0, 0, held), align=4)
        builder.store(builder.fmul(rows[3], spread(3)), address(0, 1, held), align=4)

    return types.void(batch, types.int64, local, types.int64, point), generate


@inner_kernel
def _fill_moments(
    batch: Floats, count: int, floor: np.float32, middle: np.float32, scale: np.float32, moments: Floats
) -> None:
    """The moments of ``(distance - middle) * scale``, over the distances whose squares are from ``floor`` up.

    The basis is of products of Chebyshev polynomials, which need not wait for each other as a recurrence would.
    """
    m0 = m1 = m2 = m3 = m4 = m5 = m6 = m7 = m8 = m9 = m10 = m11 = np.float32(0)
    for k in range(count):
        place = (np.sqrt(batch[0, k]) - middle) * scale
        second = place * place - np.float32(1 / 2)
        fourth = second * second - np.float32(1 / 8)
        eighth = fourth * fourth
        t0 = batch[1, k] * np.float32(batch[0, k] >= floor)
        t1 = t0 * place
        t2 = t0 * second
        t3 = t1 * second
        m0 += t0
        m1 += t1
        m2 += t2
        m3 += t3
        m4 += t0 * fourth
        m5 += t1 * fourth
        m6 += t2 * fourth
        m7 += t3 * fourth
        m8 += t0 * eighth
        m9 += t1 * eighth
        m10 += t2 * eighth
        m11 += t3 * eighth
    for degree, moment in enumerate((m0, m1, m2, m3, m4, m5, m6, m7, m8, m9, m10, m11)):
        moments[degree] = moment


@inner_kernel
def _condense(batch: Floats, count: int, moments: Floats, out: Floats) -> int:
    """Fill ``out`` with a few distances and masses that stand for the squares in ``batch``, and count them."""
    bits = batch.view(np.int32)
    made = 0
    while count > _FEW:
        padded = -(-count // _LANES) * _LANES
        for k in range(count, padded):
            batch[0, np.uint64(k)] = batch[0, 0]
            batch[1, np.uint64(k)] = 0
        # Positive floats sort as their bits do, and only integers' extremes are vectorised.
        least = most = bits[0, 0]
        for k in range(padded):
            least = min(least, bits[0, k])
            most = max(most, bits[0, k])
        shortest = np.int32(least).view(np.float32)
        longest = np.int32(most).view(np.float32)
        floor = max(shortest, longest / np.float32(_SPAN**2))
        half = np.float32(max((np.sqrt(longest) - np.sqrt(floor)) / 2, 1e-4 * np.sqrt(longest), 1e-9))
        middle = np.sqrt(floor) + half
        scale = np.float32(1) / half
        _fill_moments(batch, padded, floor, middle, scale, moments)
        for node in range(_DEGREES):
            mass = 0.0
            for degree in range(_DEGREES):
                mass += _MOMENTS_TO_MASSES[node, degree] * moments[degree]
            out[0, made] = middle + _PLACES[node] / scale
            out[1, made] = mass
            made += 1
        nearer = np.uint64(0)
        for k in range(count if shortest < floor else 0):
            if batch[0, k] < floor:
                batch[0, nearer] = batch[0, k]
                batch[1, nearer] = batch[1, k]
                nearer += np.uint64(1)
        count = np.int64(nearer)  # type: ignore[assignment]
    for k in range(count):
        out[0, made + k] = np.sqrt(batch[0, k])
        out[1, made + k] = batch[1, k]
    return made + count


@inner_kernel
def _bin_distances(distances: Floats, masses: Floats, count: int, cells: Ints, moments: Floats) -> tuple[int, int]:
    """Add distances to their bins' moments. Returns the lowest and highest bin."""
    for k in range(count):
        distances[k] += np.float32(1)
    bits = distances.view(np.int32)
    lowest = np.int32(2**30)
    highest = np.int32(0)
    for k in range(count):
        cells[k] = np.int32((bits[k] >> _FRACTION_BITS) - _FIRST_BIN)
        bits[k] = np.int32(((bits[k] & (2**_FRACTION_BITS - 1)) << 3) | (127 << 23))
    for k in range(count):
        lowest = min(lowest, cells[k])
        highest = max(highest, cells[k])
        distances[k] -= np.float32(1)
    for k in range(count):
        index = (np.uint64(cells[k]) * np.uint64(_COPIES) + np.uint64(k & (_COPIES - 1))) * np.uint64(4)
        _add_moments(moments, index, masses[k], distances[k])  # type: ignore[call-arg]
    return int(lowest), int(highest)


@kernel
def integrate(
    offsets: Ints,
    position: Floats,
    weight: Floats,
    left: Ints,
    right: Ints,
    unit: float,
    conversion: Floats,
    first: Ints,
    length: Ints,
    weights: Floats,
) -> tuple[int, int]:
    """Fill ``first``, ``length`` and ``weights`` until the last is full. Returns the pairs and weights done."""
    bins, stencil, _ = conversion.shape
    moments = np.empty(bins * _COPIES * 4)
    nodes = np.empty(bins + stencil)
    batch = np.empty((2, _ROOM), np.float32)
    chebyshev = np.empty(_DEGREES)
    condensed = np.empty((2, _ROOM), np.float32)
    distances = condensed[0]
    masses = condensed[1]
    cells = np.empty(_ROOM, np.int32)
    local = np.empty((4, _ROOM), np.float32)
    moments[:] = nodes[:] = local[:] = 0  # quicker to compile than np.zeros
    xs = local[0]
    ys = local[1]
    zs = local[2]
    ws = local[3]
    scale = 1 / unit
    used = 0
    for pair in range(len(left)):
        if used + len(nodes) > len(weights):
            return pair, used
        short = left[pair]
        long = right[pair]
        if offsets[short + 1] - offsets[short] > offsets[long + 1] - offsets[long]:
            short, long = long, short
        # Single precision is enough once coordinates are taken from a point of the pair.
        origin = offsets[short]
        x0 = position[0, origin]
        y0 = position[1, origin]
        z0 = position[2, origin]
        lowest = bins
        highest = 0
        for start in range(offsets[long], offsets[long + 1], _BATCH):
            width = min(_BATCH, offsets[long + 1] - start)
            for b in range(width):
                point = np.uint64(start + b)
                xs[b] = (position[0, point] - x0) * scale
                ys[b] = (position[1, point] - y0) * scale
                zs[b] = (position[2, point] - z0) * scale
                ws[b] = weight[point]
            held = 0
            for a in range(origin, offsets[short + 1]):
                x = np.float32((position[0, a] - x0) * scale)
                y = np.float32((position[1, a] - y0) * scale)
                z = np.float32((position[2, a] - z0) * scale)
                mass = np.float32(weight[a])
                # The next point overwrites the lanes that run past the width.
                for b in range(0, width, _LANES):
                    _measure_lanes(batch, held + b, local, b, (x, y, z, mass))  # type: ignore[call-arg]
                held += width
                if held + width > _BATCH or a + 1 == offsets[short + 1]:
                    few = _condense(batch, held, chebyshev, condensed)
                    low, high = _bin_distances(distances, masses, few, cells, moments)
                    lowest = min(lowest, low)
                    highest = max(highest, high)
                    held = 0
        for cell in range(lowest, highest + 1):
            m0 = m1 = m2 = m3 = 0.0
            for copy in range(_COPIES):
                at = (cell * _COPIES + copy) * 4
                m0 = m0 + moments[at]
                m1 = m1 + moments[at + 1]
                m2 = m2 + moments[at + 2]
                m3 = m3 + moments[at + 3]
                moments[at] = moments[at + 1] = moments[at + 2] = moments[at + 3] = 0.0
            for node in range(stencil):
                share = conversion[cell, node, 0] * m0 + conversion[cell, node, 1] * m1
                share += conversion[cell, node, 2] * m2 + conversion[cell, node, 3] * m3
                nodes[max(cell - 2, 0) + node] += share
        begin = max(lowest - 2, 0)
        end = max(highest - 2, 0) + stencil
        first[pair] = begin
        length[pair] = end - begin
        for node in range(begin, end):
            weights[used] = nodes[node]
            nodes[node] = 0.0
            used += 1
    return len(left), used


@kernel
def contract(
    first: Ints,
    length: Ints,
    weights: Floats,
    at_nodes: Floats,
    slope_at_nodes: Floats,
    out: Floats,
    slope: Floats,
) -> None:
    """Each pair's weighted mean of two functions given at the nodes."""
    used = 0
    for pair in range(len(first)):
        total = value = change = 0.0
        for k in range(length[pair]):
            share = np.float64(weights[np.uint64(used + k)])
            node = np.uint64(first[pair] + k)
            total += share
            value += share * at_nodes[node]
            change += share * slope_at_nodes[node]
        used += length[pair]
        # Dividing by the total removes the weights' rounding where the correlation is nearly constant.
        out[pair] = value / total
        slope[pair] = change / total
