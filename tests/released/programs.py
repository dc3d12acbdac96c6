"""What the tests of released Python and Node programs share."""

import re


def code_in(page, language, address):
    """All of a page's examples, as one program."""
    blocks = re.findall(rf"(?s)```{language}\n(.*?)```", page.read_text())
    assert blocks
    return "\n".join(blocks).replace("127.0.0.1:50051", address)


def outline(printed):
    """An example's lines, without their order or the times and process ids, which vary."""
    assert printed
    return sorted(re.sub(r"process \d+|\d+ m?s\b", "", printed).splitlines())
