from tests.support.reported import changeable, reported  # noqa: F401
