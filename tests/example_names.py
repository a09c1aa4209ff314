"""A pytest plugin: the examples in public docstrings get the names of docs/reference/index.md."""

import contextlib
import os

import pytest


@pytest.fixture(scope="session")
def reference_names(tmp_path_factory):
    import pages

    os.environ.setdefault("MPLBACKEND", "Agg")
    folder = tmp_path_factory.mktemp("examples")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        *_, names = pages.run(pages.ROOT / "docs" / "reference" / "index.md")
    return folder, names


def is_public_example(item):
    return isinstance(item, pytest.DoctestItem) and "Examples:" in item.dtest.docstring


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in filter(is_public_example, items):
        item.add_marker(pytest.mark.manual)


@pytest.fixture(autouse=True)
def names_for_examples(request):
    with contextlib.ExitStack() as stack:
        if is_public_example(request.node):
            import matplotlib.pyplot as plt

            folder, names = request.getfixturevalue("reference_names")
            stack.enter_context(pytest.MonkeyPatch.context()).chdir(folder)
            stack.callback(plt.close, "all")
            request.node.dtest.globs.clear()  # an example may use no private name of its module
            request.node.dtest.globs.update(names)
        yield
