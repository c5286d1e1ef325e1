"""Build the API reference from the docstrings with pdoc: `python docs/api.py FOLDER`.

What the reference shows is promised to keep working, so it shows only the `__all__` of each module and the `METHODS`.
The build fails where an entry is missing or has no docstring, or where a docstring and its signature disagree.
"""

import inspect
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

from pdoc import doc, render

MODULES = ("unrolled", "unrolled.nn")
METHODS = {
    "Candidate": ("received",),
    "Design": ("precoder", "label", "numpy"),
    "Measurement": ("symbol_error_rate", "numpy"),
    "Problem": ("replace", "to", "unreachable"),
    "Report": ("satisfied", "broken", "numpy"),
    "StepSizes": ("forward",),
    "UnrolledWMMSE": ("forward", "trajectory", "budget", "save", "load"),
}
"""The public methods and properties of each class. Its docstring describes the constructor and the attributes."""


def public(name: str) -> doc.Module:
    """The module, with only the public members in each class. Those that it inherits are shown as its own."""
    module = doc.Module.from_name(name)
    for each in module.obj.__all__:
        getattr(module.obj, each)  # Names load on first use, and pdoc sees only those that have.
    for cls in module.classes:
        constructor = ["__init__"] if "__init__" in vars(cls.obj) else []
        shown = [cls.members[member] for member in (*constructor, *METHODS.get(cls.name, ())) if member in cls.members]
        cls.own_members = shown
        cls.members = {member.name: member for member in shown}
        cls.inherited_members = {}
        cls.bases = [base for base in cls.bases if not base[0].startswith("unrolled.")]
        if constructor:
            cls.members["__init__"].docstring = ""  # It would be the one that torch gives its modules.
    return module


def faults(name: str, text: str, signature: inspect.Signature | None) -> Iterator[str]:
    """What is wrong with the docstring `text` of a function or class that has this signature."""
    if not text.strip():
        yield f"{name} has no docstring"
    elif signature is not None:
        arguments = set(signature.parameters) - {"self", "cls"}
        section = re.search(r"^Args:\n((?: .*\n?)*)", text, re.MULTILINE)
        entries = re.findall(r"^    (\w[\w, ]*):", section[1] if section else "", re.MULTILINE)
        for absent in sorted({each for entry in entries for each in entry.split(", ")} - arguments):
            yield f"{name} describes the argument {absent}, which it does not take"
        for silent in sorted(arguments - set(re.findall(r"\w+", text))):
            yield f"{name} does not describe its argument {silent}"


def page_faults(module: doc.Module, page: str) -> Iterator[str]:
    """What is wrong with the entries of a module, whose rendered `page` this is."""
    for name in module.obj.__all__:
        if f"{module.name}.{name}" not in MODULES and f'<section id="{name}">' not in page:
            yield f"{module.fullname}.{name} is missing"
    for entry in [*module.functions, *module.classes]:
        members = dict(entry.members) if isinstance(entry, doc.Class) else {}
        called = members.pop("__init__", entry)
        yield from faults(entry.fullname, entry.docstring, getattr(called, "signature", None))
        for name in METHODS.get(entry.name, ()):
            if f'id="{entry.name}.{name}"' not in page:
                yield f"{entry.fullname}.{name} is missing"
        for member in members.values():
            yield from faults(member.fullname, member.docstring, getattr(member, "signature", None))


def build(folder: Path) -> list[str]:
    """Write the reference into `folder`, and return its faults."""
    render.configure(docformat="google", show_source=False)
    modules = {name: public(name) for name in MODULES}
    files = {"index.html": render.html_index(modules), "search.js": render.search_index(modules)}
    found = []
    for name, module in modules.items():
        page = files[name.replace(".", "/") + ".html"] = render.html_module(module, modules)
        found += page_faults(module, page)
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")
    return found


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: python docs/api.py FOLDER")
    warnings.filterwarnings("error", module="pdoc")
    if found := build(Path(sys.argv[1])):
        sys.exit("\n".join(f"error: {fault}" for fault in found))
    print(f"wrote {Path(sys.argv[1], 'index.html')}")
