"""The plants: equations and existing control layers.

A module or package here can be served if it has
`create(layer: str | None, start: str | None, seed: int, options: Mapping[str, float]) -> Plant`,
where None asks for its default and an unknown layer, start or option raises `BadInput`.
"""
