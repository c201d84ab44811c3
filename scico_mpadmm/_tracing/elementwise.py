"""Proving from its trace that a prox acts element by element."""

from .part import Part

#: JAX's primitives, each element of whose result depends on the same element of the operands alone.
_ELEMENTWISE = {
    *("abs", "add", "and", "atan2", "cbrt", "clamp", "complex", "conj", "convert_element_type"),
    *("copy", "cos", "div", "eq", "exp", "expm1", "ge", "gt", "imag", "integer_pow", "le"),
    *("log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow"),
    *("real", "rsqrt", "select_n", "sign", "sin", "sqrt", "square", "sub", "tanh", "is_finite"),
}


def acts_by_element(function: Part) -> bool:
    """Tell whether each element of the result depends only on the same element of the arguments."""
    block = function.template.block
    count = len(function.outputs)
    # Each argument has a register for each block of a BlockArray, and so has the result.
    sources = {register: i % count for i, register in enumerate(block.inputs)}
    for step in block.instructions:
        blocks = {sources[register] for register in step.operands if register in sources}
        if not blocks:
            continue
        if len(blocks) > 1 or step.primitive.name not in _ELEMENTWISE:
            return False
        sources |= dict.fromkeys(step.results, blocks.pop())
    return all(sources.get(register, i) == i for i, register in enumerate(block.outputs))
