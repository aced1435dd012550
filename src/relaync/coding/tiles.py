"""The inner loop of the matrix product: four output rows by a few vectors, summed in registers.

Each vector that is loaded serves four rows and each coefficient serves every vector, so the multiplier is the
bottleneck rather than memory.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from relaync.coding.kernels import emit_product, has_spare_registers
from relaync.native.wide import VECTOR, address_at, wide_type

ROWS = 4
_WORD = ir.IntType(64)


@intrinsic
def widest_tile(typing: Any, table: Any) -> Any:
    """How many vectors a tile may span with this kernel: a constant."""
    return types.int64(table), lambda *call: _WORD(4 if has_spare_registers(table) else 1)


@intrinsic(prefer_literal=True)
def tile(typing: Any, table: Any, matrix: Any, rows: Any, source: Any, count: Any, column: Any, vectors: Any) -> Any:
    """The `rows` of ``matrix[:, :count] @ source[:count]``, from byte `column` on, as ROWS tuples of `vectors` each."""
    if not isinstance(vectors, types.IntegerLiteral):
        return None
    width = vectors.literal_value
    result = types.UniTuple(types.UniTuple(wide_type, width), ROWS)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if width > 1 and not has_spare_registers(table):
            return context.get_constant_null(result)  # never reached; leaving it empty saves compiling it
        table_start = address_at(context, builder, table, arguments[0], _WORD(0))
        factors = [
            address_at(
                context, builder, matrix, arguments[1], builder.mul(row, stride(context, builder, matrix, arguments[1]))
            )
            for row in cgutils.unpack_tuple(builder, arguments[2])
        ]
        source_start = address_at(context, builder, source, arguments[3], arguments[5])
        source_stride = stride(context, builder, source, arguments[3])
        sums = [[cgutils.alloca_once_value(builder, VECTOR(None)) for _ in range(width)] for _ in range(ROWS)]

        def add_terms(terms: list[Any]) -> None:
            starts = [builder.gep(source_start, [builder.mul(term, source_stride)]) for term in terms]
            pointers = [builder.bitcast(start, VECTOR.as_pointer()) for start in starts]
            loaded = [[builder.load(builder.gep(at, [_WORD(v)]), align=1) for v in range(width)] for at in pointers]
            for row in range(ROWS):
                scalars = [builder.load(builder.gep(factors[row], [term])) for term in terms]
                for v in range(width):
                    total = builder.load(sums[row][v])
                    for scalar, values in zip(scalars, loaded, strict=True):
                        total = builder.xor(total, emit_product(builder, table, table_start, scalar, values[v]))
                    builder.store(total, sums[row][v])

        step = 2 if has_spare_registers(table) else 1  # AVX-512 adds two products in one three-way XOR
        whole = builder.and_(arguments[4], _WORD(-step))
        with cgutils.for_range_slice(builder, _WORD(0), whole, _WORD(step)) as (term, _):
            add_terms([builder.add(term, _WORD(offset)) for offset in range(step)])
        if step > 1:
            with builder.if_then(builder.icmp_signed("<", whole, arguments[4])):
                add_terms([whole])
        packed = [cgutils.pack_array(builder, [builder.load(total) for total in row]) for row in sums]
        return cgutils.pack_array(builder, packed)

    def stride(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
        return builder.extract_value(context.make_array(array_type)(context, builder, array).strides, 0)

    return result(table, matrix, types.UniTuple(types.int64, ROWS), source, types.int64, types.int64, vectors), generate
