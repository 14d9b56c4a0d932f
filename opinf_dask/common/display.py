"""Short descriptions of our objects, as text and as HTML for notebooks."""

from html import escape


class Described:
    """Derives both representations from a title and a few facts."""

    def _facts(self) -> tuple[str, dict[str, str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, facts = self._facts()
        width = max(map(len, facts))
        return "\n".join([f"<{title}>", *(f"  {k:<{width}}  {v}" for k, v in facts.items())])

    def _repr_html_(self) -> str:
        title, facts = self._facts()
        left = ' style="text-align: left"'
        rows = "".join(
            f"<tr><th{left}>{escape(key)}</th><td{left}>{escape(value)}</td></tr>"
            for key, value in facts.items()
        )
        return f"<table><caption{left}><b>{escape(title)}</b></caption>{rows}</table>"
