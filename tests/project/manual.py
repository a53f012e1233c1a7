"""This module reads the manual's pages, and runs their Python so that each output is known by the line that printed it.

As a script: manual.py PAGE LOG_FOLDER START..., where each START is the first line of a block to run.
"""

import ast
import io
import json
import os
import re
import sys
import tokenize
from collections import Counter, defaultdict
from pathlib import Path

FENCED = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def blocks(page, language):
    """Return the page's blocks of code, by the number of their first line."""
    text = page.read_text()
    found = [block for block in FENCED.finditer(text) if block[1] == language]
    return {text.count("\n", 0, block.start(2)) + 1: block[2] for block in found}


def program(page, starts):
    """Join some blocks of a page, with every line at the number that it has there."""
    code = ""
    for start in starts:
        code += "\n" * (start - 1 - code.count("\n")) + blocks(page, "python")[start]
    return code


def promises(code):
    """Return the comment after each `print`, which is what it prints, by the line on which the `print` starts."""
    tokens = tokenize.generate_tokens(io.StringIO(code).readline)
    comments = {token.start[0]: token.string[2:] for token in tokens if token.type == tokenize.COMMENT}
    calls = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call)]
    prints = [call for call in calls if ast.unparse(call.func) == "print"]
    return {call.lineno: {comments[call.end_lineno]} for call in prints if call.end_lineno in comments}


def printed(log_folder):
    """Return everything that each line printed, in any process."""
    outputs = defaultdict(set)
    for log in log_folder.iterdir():
        for line, text in map(json.loads, log.read_text().splitlines()):
            outputs[line].add(text)
    return outputs


def anchors(page):
    """Return the anchors that GitHub gives to the page's headings."""
    found, seen = set(), Counter()
    for heading in re.findall(r"^#+ (.*)", FENCED.sub("", page.read_text()), re.MULTILINE):
        anchor = re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
        found.add(f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor)
        seen[anchor] += 1
    return found


def broken_links(page):
    broken = []
    for link in re.findall(r"\]\((?!https:)([^)]+)\)", FENCED.sub("", page.read_text())):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


def main(page, log_folder, *starts):
    def logged_print(*values, **keywords):
        text = io.StringIO()
        print(*values, sep=keywords.get("sep"), end="", file=text)
        with Path(log_folder, str(os.getpid())).open("a") as log:
            print(json.dumps([sys._getframe(1).f_lineno, text.getvalue()]), file=log)
        print(*values, **keywords)

    code = program(Path(page), map(int, starts))
    sys.argv[1:] = []
    exec(compile(code, page, "exec"), {"__name__": "__main__", "print": logged_print})


if __name__ == "__main__":
    main(*sys.argv[1:])
