"""HTML for notebooks."""


def without_math(body: str) -> str:
    """So that MathJax leaves users' labels alone. Each version has its own class for that, and
    none pairs dollars across tags. Attributes in `body` must hold no dollar.
    """
    body = body.replace("$", "<span>&#36;</span>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
