"""The stored results go with the package, so that a notebook finds them outside a clone."""

from setuptools import find_namespace_packages, setup

setup(
    packages=[*find_namespace_packages(include=["bilevel", "bilevel.*"]), "bilevel.stored"],
    package_dir={"bilevel": "bilevel", "bilevel.stored": "book/results"},
)
