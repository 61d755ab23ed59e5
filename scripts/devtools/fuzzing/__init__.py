"""Coverage-guided fuzzing of the parsers that we wrote.

Each target is a module with `seeds()`, which makes the first inputs, `WORDS`, which the fuzzer splices in,
and `check(data)`, which raises if the parser breaks a rule. Only `__main__` needs atheris.
"""
