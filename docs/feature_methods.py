"""Show in the API reference the methods that the registry assigns from the features' folders."""

import griffe


class FeatureMethods(griffe.Extension):
    def on_package(self, *, pkg, **_):
        for result in pkg["registry"].classes.values():
            if not result.is_alias:
                for name, assigned in list(result.attributes.items()):
                    if not assigned.is_alias:
                        result.set_member(name, _as_member(name, assigned))


def _as_member(name, assigned):
    is_property = isinstance(assigned.value, griffe.ExprCall)
    source = assigned.value.arguments[0] if is_property else assigned.value
    function = assigned.modules_collection[source.canonical_path]
    if is_property:
        member = griffe.Attribute(name, annotation=function.returns, docstring=function.docstring)
        member.labels.add("property")
        return member
    return griffe.Function(
        name, parameters=function.parameters, returns=function.returns, docstring=function.docstring
    )
