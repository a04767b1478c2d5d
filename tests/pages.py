"""Runs the Python in a page, and holds it to the numbers that the page shows.

A comment that is only a number, on the line of a one-line `print`, shows the first number that this
call prints, rounded to the digits of the comment.
"""

import ast
import collections
import inspect
import io
import re
import tokenize
from decimal import Decimal

NUMBER = re.compile(r"(?<![\w.])[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?")


def code_of(page):
    """With blank lines for the prose, so that each line keeps its number in the page."""
    parts = re.split(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    prose, blocks = parts[:-1:2], parts[1::2]
    return "".join(
        "\n" * (text.count("\n") + 1) + block for text, block in zip(prose, blocks, strict=True)
    )


def shown_numbers(page):
    """For each line with a `print` and a number in its comment, that number."""
    code, shown = code_of(page), {}
    comments = {
        token.start[0]: token.string.removeprefix("#").strip().replace("−", "-")
        for token in tokenize.generate_tokens(io.StringIO(code).readline)
        if token.type == tokenize.COMMENT
    }
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "print":
            for line in range(node.lineno, node.end_lineno + 1):
                if NUMBER.fullmatch(comments.get(line, "")):
                    assert node.lineno == node.end_lineno, (
                        f"{page.name}:{line} shows a number, so its print must fit on one line"
                    )
                    shown[line] = Decimal(comments[line])
    return shown


def printed_by_line(page):
    """Runs the page. For each line, the text of each call of `print`."""
    printed = collections.defaultdict(list)

    def recording_print(*values, sep=" ", **others):
        print(*values, sep=sep, **others)
        printed[inspect.currentframe().f_back.f_lineno].append(sep.join(map(str, values)))

    exec(compile(code_of(page), page, "exec"), {"print": recording_print})
    return printed


def agrees(text, shown):
    number = NUMBER.search(text)
    half_a_digit = Decimal("0.5").scaleb(shown.as_tuple().exponent)
    return number is not None and abs(Decimal(number[0]) - shown) <= half_a_digit


def faults_of(page):
    shown, printed = shown_numbers(page), printed_by_line(page)
    faults = [f"line {line} shows {shown[line]}, but never ran" for line in shown.keys() - printed]
    for line, texts in printed.items():
        for text in texts:
            if re.search(r"\bnan\b", text, re.IGNORECASE):
                faults.append(f"line {line} printed NaN")
            elif line in shown and not agrees(text, shown[line]):
                faults.append(f"line {line} shows {shown[line]}, but printed {text}")
    return faults
