"""The block as C99, with its test bench."""

from cstr_core.kernel.operations import Term
from cstr_hil.export.printing import Printer, representable, wrapped
from cstr_hil.export.statements import Function, Var
from cstr_hil.export.vectors import Vectors

_PARTS = {
    "input": "Set these before each call",
    "gain": "Gains, which may be changed between calls",
    "output": "Read these after it",
    "state": "The block's own",
}


class _C(Printer):
    """The words of C."""

    assignment = "{} = {};"
    comment_marks = "/* {} */"
    branch = "if ({}) {{", "} else {", "}"
    loop = "for ({0} = 0; {0} < {1}; {0}++) {{", "if ({}) break;", "}"

    def type_of(self, variable: Var) -> str:
        number = "float" if self.is_single else "double"
        return "int" if variable.role == "counter" else "bool" if variable.is_flag else number

    def constant(self, value: float | bool) -> str:
        if isinstance(value, bool):
            return str(value).lower()
        return repr(representable(value, self.is_single)) + "f" * self.is_single

    def variable(self, variable: Var) -> str:
        return f"b->{variable.name}" if variable.role in _PARTS else variable.name

    def operation(self, term: Term, operands: list[str]) -> str:
        return term.op.c.format(*operands, f="f" * self.is_single)

    def noted(self, line: str, variable: Var) -> str:
        return f"{line} {self.comment(variable.about)}" if variable.about else line


def c_files(function: Function, vectors: Vectors, is_single: bool) -> dict[str, str]:
    c = _C(is_single)
    files = {
        f"{function.name}.h": _header(c, function),
        f"{function.name}.c": _source(c, function),
        "test_bench.c": _bench(c, function, vectors),
    }
    return {name: "\n".join([*lines, ""]) for name, lines in files.items()}


def _header(c: _C, function: Function) -> list[str]:
    name, guard = function.name, f"{function.name.upper()}_H"
    lines = [*c.heading(function.about), "", f"#ifndef {guard}", f"#define {guard}", ""]
    lines += ["#include <stdbool.h>", "", "typedef struct {"]
    for role, title in _PARTS.items():
        members = [v for v in function.variables if v.role == role]
        lines += [f"    {c.comment(title)}"] * bool(members)
        lines += [c.noted(f"    {c.type_of(v)} {v.name};", v) for v in members]
    return [
        *lines,
        f"}} {name};",
        "",
        c.comment("Gives every member its default. Call it once."),
        f"void {name}_init({name} *b);",
        c.comment("One scan."),
        f"void {name}_step({name} *b);",
        "",
        "#endif",
    ]


def _source(c: _C, function: Function) -> list[str]:
    name = function.name
    lines = [f'#include "{name}.h"', "", "#include <math.h>", "", "#ifdef __clang__"]
    lines += ["#pragma STDC FP_CONTRACT OFF /* fused operations would give other digits */"]
    lines += ["#endif", ""]
    lines += [
        c.noted(f"static const {c.type_of(v)} {v.name} = {c.constant(v.initial)};", v)
        for v in function.with_role("constant")
    ]
    lines += ["", f"void {name}_init({name} *b)", "{"]
    members = (v for v in function.variables if v.role in _PARTS)
    lines += [f"    {c.variable(v)} = {c.constant(v.initial)};" for v in members]
    lines += ["}", "", f"void {name}_step({name} *b)", "{"]
    temporaries = function.with_role("temporary", "counter")
    for kind in dict.fromkeys(map(c.type_of, temporaries)):
        names = ", ".join(v.name for v in temporaries if c.type_of(v) == kind)
        lines += wrapped(f"{kind} {names};", 1)
    return [*lines, "", *c.lines(function.body, 1), "}"]


def _bench(c: _C, function: Function, vectors: Vectors) -> list[str]:
    name, (inputs, outputs) = function.name, vectors.scans[0]
    rows = ([*scan.inputs.values(), *scan.outputs.values()] for scan in vectors.scans)
    cast = "(float)" * c.is_single
    return [
        c.comment(
            "Replays a run of cstr-hil's own loop, and exits with 0 only if the block agrees."
        ),
        "",
        "#include <math.h>",
        "#include <stdio.h>",
        "",
        f'#include "{name}.h"',
        "",
        f"#define SCANS {len(vectors.scans)}",
        f"static const double vectors[SCANS][{len(inputs) + len(outputs)}] = {{",
        *(f"    {{{', '.join(repr(float(value)) for value in row)}}}," for row in rows),
        "};",
        "",
        "static int differs(int scan, const char *name, double got, double wanted, double allowed)",
        "{",
        "    if (fabs(got - wanted) <= allowed) return 0;",
        '    printf("scan %d: %s is %.17g, and not %.17g\\n", scan, name, got, wanted);',
        "    return 1;",
        "}",
        "",
        "int main(void)",
        "{",
        f"    {name} b;",
        "    int scan;",
        "",
        f"    {name}_init(&b);",
        "    for (scan = 0; scan < SCANS; scan++) {",
        "        const double *row = vectors[scan];",
        *(
            f"        b.{v.name} = {f'row[{i}] != 0' if v.is_flag else f'{cast}row[{i}]'};"
            for i, v in enumerate(inputs)
        ),
        f"        {name}_step(&b);",
        *(
            f'        if (differs(scan, "{v.name}", b.{v.name}, row[{i}], '
            f"{vectors.tolerances[v]:.3g})) return 1;"
            for i, v in enumerate(outputs, len(inputs))
        ),
        "    }",
        '    printf("all %d scans agree\\n", SCANS);',
        "    return 0;",
        "}",
    ]
