"""The examples in the docstrings of public functions run, and print what they say."""

import doctest

import pytest

import jaxcopula as jc

EXAMPLES = [
    test
    for name, value in vars(jc).items()
    if callable(value) and not name.startswith("_")
    for test in doctest.DocTestFinder().find(value, name, globs={})
    if test.examples
]


def test_there_are_examples():
    assert {"evidence", "laplace"} <= {test.name for test in EXAMPLES}


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda test: test.name)
def test_example(example):
    assert doctest.DocTestRunner().run(example).failed == 0
