"""Small changes to the source of the clock verdict: each alters one number, or takes out one rule."""

import ast
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
NUMBERS_IN = ("estimator/field/thresholds.py", "hil/diagnosis/limits.py")
_STAGES = (
    "admission", "islands", "neighbours", "relations", "changes", "jumps", "consensus", "coverage", "graph",
    "following", "shapes", "segments",
)  # fmt: skip
RULES_IN = (*(f"estimator/field/clocks/{name}.py" for name in _STAGES), "hil/diagnosis/doubts.py")
FACTORS = (2.5, 0.4, 100, 0.01)  # the last two are as good as taking it out
# A condition is a rule if it compares a size with something. The others see to missing values and to speed.
_COMPARES = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_BOUNDS = re.compile(r"(np\.)?(f?max|f?min)(imum)?")


@dataclass(frozen=True)
class Mutant:
    name: str
    file: str
    line: int
    sources: tuple  # of the changed file; one that is noticed is enough


def mutants():
    found, names = [], Counter()
    for file in (*NUMBERS_IN, *RULES_IN):
        source = (ROOT / file).read_text(encoding="utf-8")
        for name, node, texts in (_numbers if file in NUMBERS_IN else _rules)(ast.parse(source), file):
            names[name] += 1
            name += "'" * (names[name] - 1)
            found.append(Mutant(name, file, node.lineno, tuple(_with(source, node, each) for each in texts)))
    return found


def _numbers(tree, _):
    for each in tree.body:
        if isinstance(each, ast.Assign) and isinstance(each.value, ast.Constant):
            value = each.value.value
            changed = [value * factor for factor in FACTORS]
            yield (
                each.targets[0].id,
                each.value,
                [max(round(x), 1) if type(value) is int else x for x in changed],
            )


def _rules(tree, file):
    for node in ast.walk(tree):
        node.returns = node.annotation = ast.Constant(None)  # a union of types is no rule
    for node, part, text in (each for whole in ast.walk(tree) for each in _without_a_part(whole, file)):
        yield f"{Path(file).stem}: {ast.unparse(part)}", node, [text]


def _without_a_part(node, file):
    """The node, a part of it, and what is left without that."""
    if isinstance(node, ast.BoolOp):
        for part in filter(_is_a_rule, node.values):
            others = [each for each in node.values if each is not part]
            yield node, part, f"({ast.unparse(ast.BoolOp(node.op, others) if others[1:] else others[0])})"
    elif (
        isinstance(node, ast.If | ast.IfExp) and isinstance(node.test, ast.Compare) and _is_a_rule(node.test)
    ):
        yield node.test, node.test, "False"
    elif isinstance(node, ast.AugAssign):
        yield node, node, "pass"
    elif isinstance(node, ast.BinOp) and (
        isinstance(node.op, ast.BitAnd | ast.BitOr) or (isinstance(node.op, ast.Add) and "changes" in file)
    ):
        for part, other in ((node.left, node.right), (node.right, node.left)):
            is_chain = isinstance(part, ast.BinOp) and type(part.op) is type(node.op)
            if not is_chain and not re.search(r"isfinite|isnan|\bNone\b|^[A-Z][a-z]|^\d", ast.unparse(part)):
                yield node, part, f"({ast.unparse(other)})"
    elif isinstance(node, ast.Call) and _BOUNDS.fullmatch(ast.unparse(node.func)) and len(node.args) == 2:
        for part, other in (node.args, node.args[::-1]):
            if re.search(r"[A-Z]{4}|budget", ast.unparse(part)):
                yield node, part, f"({ast.unparse(other)})"


def _is_a_rule(node):
    text = ast.unparse(node)
    if re.search(r"len\(|isfinite|isnan| is None| is not None", text):
        return False
    compares = any(isinstance(each, _COMPARES) for each in ast.walk(node))
    return compares or bool(re.search(r"\b_?(is|has)_|jump|sudden|kind", text))


def _with(source, node, text):
    lines = source.encode().splitlines(keepends=True)
    before = b"".join(lines[: node.lineno - 1]) + lines[node.lineno - 1][: node.col_offset]
    after = lines[node.end_lineno - 1][node.end_col_offset :] + b"".join(lines[node.end_lineno :])
    return f"{before.decode()}{text}{after.decode()}"
