"""Compiles `ssio_model/kernels` as the package is built, by Cython and the C compiler of the `ziglang` package.

The result goes in the source tree, so that Python also finds it when it is started in a clone. After changing a kernel,
run this file, or install again.
"""

import ast
import os
import platform
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import zlib
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from Cython.Compiler import Main, Options
from hatchling.builders.hooks.plugin.interface import BuildHookInterface

KERNELS = Path(__file__).parent / "ssio_model" / "kernels"
BUILT = KERNELS / "built"
# Python's first reading of its settings is not safe from threads, so it is done here.
_LIBRARY = f"compiled{sysconfig.get_config_var('EXT_SUFFIX')}"
_PACKAGE = "ssio_model.kernels."
_PYTHON_ONLY = {"c_types", "loading"}
_C_NAMES = {
    "int": "cython.Py_ssize_t",
    "bool": "cython.bint",
    "float": "cython.double",
    "nogil": "cython.nogil",
    "RealLine": "cython.pointer[Real]",
    "RealMatrix": "Real[:, ::1]",
    "RealCube": "Real[:, :, ::1]",
}
_C_FUNCTION = ["cfunc", "nogil", "exceptval(check=False)"]
_DECORATORS = {"kernel": _C_FUNCTION, "inlined": [*_C_FUNCTION, "inline"]}
_DIRECTIVES = {
    **dict.fromkeys(["boundscheck", "wraparound", "initializedcheck", "binding", "auto_pickle"], False),
    **dict.fromkeys(["cdivision", "cpow", "infer_types"], True),
    "language_level": 3,
}
_FLAGS = ["-shared", "-fPIC", "-s", "-w", "-O3", "-ffast-math", "-DNDEBUG", "-DCYTHON_WITHOUT_ASSERTIONS"]
_FLAGS += ["-DCYTHON_INLINE=inline __attribute__((always_inline))"]
# One build for each generation of x86-64, among which `loading.py` chooses. Arm's baseline has vector instructions.
_X86_BUILDS = {
    "avx512": ["-mcpu=x86_64_v4-prefer_256_bit+prefer_no_gather+prefer_no_scatter"],
    "avx2": ["-mcpu=x86_64_v3+prefer_no_gather"],
    "baseline": ["-mcpu=baseline"],
}


class KernelsHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        build()
        build_data.update(pure_python=False, infer_tag=True)


def build() -> None:
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    builds = _X86_BUILDS if is_x86 else {"baseline": _X86_BUILDS["baseline"]}
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "compiled.pyx")
        source.write_text((KERNELS / "c_types.pxi").read_text("utf-8") + joined_kernels(), "utf-8")
        Options.docstrings = False
        result = Main.compile(str(source), Main.CompilationOptions(compiler_directives=_DIRECTIVES))
        if result.num_errors:
            raise RuntimeError("Cython could not translate the kernels.")
        with ThreadPoolExecutor() as threads:
            list(threads.map(partial(_compile, Path(result.c_file)), builds, builds.values()))


def _compile(source: Path, name: str, processor: list[str]) -> None:
    library = source.parent / name / _LIBRARY
    library.parent.mkdir()
    headers = [f"-I{sysconfig.get_path(part)}" for part in ("include", "platinclude")]
    command = [sys.executable, "-m", "ziglang", "cc", *_FLAGS, *processor, *headers, source, *_system_flags()]
    # The compiler would otherwise leave its cache in the user's home, which may not be writable.
    caches = dict.fromkeys(["ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"], str(source.parent / "cache"))
    subprocess.run([*command, "-o", library], check=True, env=caches | os.environ)
    target = BUILT / name / library.name
    target.parent.mkdir(parents=True, exist_ok=True)
    target.unlink(missing_ok=True)  # writing over it would crash any process that has it loaded
    shutil.copy(library, target)
    target.with_suffix(".crc32").write_text(str(zlib.crc32(library.read_bytes())))


def _system_flags() -> list[str]:
    """A named target uses the compiler's own C headers, so the system needs none, and sets how old a system will do."""
    machine = {"amd64": "x86_64", "arm64": "aarch64"}.get(platform.machine().lower(), platform.machine())
    if sys.platform == "win32":
        python = Path(sys.base_prefix, "libs", f"python{sysconfig.get_config_var('py_version_nodot')}.lib")
        return ["-target", f"{machine}-windows-gnu", "-DMS_WIN64", str(python)]
    if sys.platform == "darwin":
        return ["-target", f"{machine}-macos", "-undefined", "dynamic_lookup"]
    return ["-target", f"{machine}-linux-{'gnu.2.28' if platform.libc_ver()[0] == 'glibc' else 'musl'}"]


def joined_kernels() -> str:
    """Every kernel in one module, each file after those that it imports, so that the compiler can inline them all."""
    files: dict[str, _Translation] = {}
    for path in sorted(KERNELS.rglob("[a-z]*.py")):
        _translated(".".join(path.relative_to(KERNELS).with_suffix("").parts), files)
    body = [statement for file in files.values() for statement in file.body]
    names = [statement.name for statement in body]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise RuntimeError(f"Two kernels have one name: {', '.join(sorted(repeated))}.")
    return ast.unparse(ast.fix_missing_locations(ast.Module(body, [])))


def _translated(module: str, files: dict[str, "_Translation"]) -> dict[str, float]:
    """Add a file to `files`, and return its constants."""
    if module in _PYTHON_ONLY:
        return {}
    if module not in files:
        file = _Translation()
        for statement in ast.parse((KERNELS / f"{module.replace('.', '/')}.py").read_text("utf-8")).body:
            if isinstance(statement, ast.ImportFrom) and (statement.module or "").startswith(_PACKAGE):
                file.constants |= _translated(statement.module.removeprefix(_PACKAGE), files)
            elif isinstance(statement, ast.Assign):
                file.define(statement.targets[0], statement.value)
            elif isinstance(statement, ast.FunctionDef | ast.ClassDef):
                file.body.append(file.visit(statement))
        files[module] = file
    return files[module].constants


class _Translation(ast.NodeTransformer):
    """Spells out for Cython's pure-Python mode the four conventions that `c_types.py` lists."""

    def __init__(self) -> None:
        self.constants: dict[str, float] = {}
        self.body: list[Any] = []

    def define(self, target: Any, value: Any) -> None:
        if isinstance(target, ast.Tuple):  # an enumeration: `A, B, C = range(3)`
            first = self.visit(value.args[0]).value if len(value.args) > 1 else 0
            self.constants |= {name.id: place for place, name in enumerate(target.elts, first)}
        else:
            self.constants[target.id] = ast.literal_eval(value)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.constants:
            return ast.Constant(self.constants[node.id])
        return ast.Name(_C_NAMES.get(node.id, node.id))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """Cython would infer a Python object for it."""
        return ast.Call(ast.Name("cython.cast"), [ast.Name(_C_NAMES["bool"]), self.generic_visit(node)], [])

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        if node.decorator_list and isinstance(node.returns, ast.Constant):
            node.returns = ast.Name("cython.void")
        node.decorator_list = [ast.Name(f"cython.{one}") for own in node.decorator_list for one in _DECORATORS[own.id]]
        return self.generic_visit(node)

    def visit_ClassDef(self, node: ast.ClassDef) -> ast.AST:
        if [base.id for base in node.bases] == ["NamedTuple"]:
            fields = ", ".join(f"self.{one.target.id}" for one in node.body if isinstance(one, ast.AnnAssign))
            node.body += ast.parse(f"def __init__(self, *fields): {fields}, = fields").body
            node.bases = []
        node.decorator_list = [ast.Name("cython.cclass")]
        return self.generic_visit(node)


if __name__ == "__main__":
    build()
