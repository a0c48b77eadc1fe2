"""Where the tests' stored files are."""

from pathlib import Path

TESTS = Path(__file__).parent
ROOT, REFERENCES, SAVED = TESTS.parent, TESTS / "references", TESTS / "saved"
