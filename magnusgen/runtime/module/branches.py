"""Rewriting the branches in a routine as choices, so that it can run in lanes."""

import ast
import inspect
from collections.abc import Callable
from functools import reduce

from magnusgen.runtime.module.routines import Routine


class _Branchless(ast.NodeTransformer):
    """Turns `a if c else b` into rt.where(c, a, b), and `and`, `or` and `not` into &, | and ~.

    Routines of format 1 also loop over `width` paths, and read the time from a matrix `hD`. These
    come down to one path and t.
    """

    def visit_IfExp(self, node: ast.IfExp) -> ast.AST:
        where = ast.Attribute(ast.Name("rt", ast.Load()), "where", ast.Load())
        return ast.Call(where, [self.visit(x) for x in (node.test, node.body, node.orelse)], [])

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        operation = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, operation, b), map(self.visit, node.values))

    def visit_Not(self, node: ast.Not) -> ast.AST:
        return ast.Invert()

    def visit_arg(self, node: ast.arg) -> ast.AST | None:
        return None if node.arg in ("width", "hD") else node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Constant(1) if node.id == "width" else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return ast.Constant(1) if node.attr == "LANES" else node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        if getattr(node.value, "id", None) == "hD":
            return ast.Name("t", ast.Load())
        return self.generic_visit(node)


def lane_routine(function: Callable[..., None]) -> Routine:
    """Mark a function of a generated module that always runs in lanes."""
    routine = Routine(function)
    if not routine.has_branches:
        return routine
    tree = _Branchless().visit(ast.parse(inspect.getsource(function)))
    tree.body[0].decorator_list = []
    names: dict[str, Callable[..., None]] = {}
    exec(compile(ast.fix_missing_locations(tree), function.__code__.co_filename, "exec"), names)
    return Routine(names[function.__name__])
