"""Kernels that turn pairs of regions into weights on the distance grid, and weights into integrals."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sdalgcp_dask.arrays import Floats, Ints, kernel

_BATCH = 2048  # point pairs held at once, to stay in the first-level cache
_COPIES = 4  # of each bin's moments, so that successive additions do not wait for each other
_FRACTION_BITS = 20  # of a float32's 23; the other three and the exponent are the bin
_FIRST_BIN = 127 * 8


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


@kernel
def _bin_distances(squares: Floats, masses: Floats, count: int, cells: Ints, moments: Floats) -> tuple[int, int]:
    """Add a batch of squared distances to their bins' moments. Returns the lowest and highest bin."""
    for k in range(count):
        squares[k] = np.float32(1) + np.sqrt(squares[k])
    bits = squares.view(np.int32)
    lowest = np.int32(2**30)
    highest = np.int32(0)
    for k in range(count):
        cells[k] = np.int32((bits[k] >> _FRACTION_BITS) - _FIRST_BIN)
        bits[k] = np.int32(((bits[k] & (2**_FRACTION_BITS - 1)) << 3) | (127 << 23))
    for k in range(count):
        lowest = min(lowest, cells[k])
        highest = max(highest, cells[k])
        squares[k] -= np.float32(1)
    for k in range(count):
        index = (np.uint64(cells[k]) * np.uint64(_COPIES) + np.uint64(k & (_COPIES - 1))) * np.uint64(4)
        _add_moments(moments, index, masses[k], squares[k])  # type: ignore[call-arg]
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
    moments = np.zeros(bins * _COPIES * 4)
    nodes = np.zeros(bins + stencil)
    squares = np.empty(_BATCH, np.float32)
    masses = np.empty(_BATCH, np.float32)
    cells = np.empty(_BATCH, np.int32)
    local = np.empty((4, _BATCH), np.float32)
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
                for b in range(width):
                    dx = xs[b] - x
                    dy = ys[b] - y
                    dz = zs[b] - z
                    squares[np.uint64(held + b)] = dx * dx + dy * dy + dz * dz
                    masses[np.uint64(held + b)] = mass * ws[b]
                held += width
                if held + width > _BATCH or a + 1 == offsets[short + 1]:
                    low, high = _bin_distances(squares, masses, held, cells, moments)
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
