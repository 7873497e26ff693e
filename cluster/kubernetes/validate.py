"""Check job.yaml against the operator's own schema. Needs jsonschema, and dask-kubernetes with or without its needs."""

from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import jsonschema
import yaml

DEFINITION = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/daskjob.yaml"


def strict(schema: Any) -> Any:
    """Kubernetes drops unknown fields in silence. Here they are errors."""
    if not isinstance(schema, dict):
        return schema
    own = {key: strict(value) for key, value in schema.items()}
    return own | {"additionalProperties": False} if own.get("type") == "object" and "properties" in own else own


if __name__ == "__main__":
    operator = distribution("dask-kubernetes")
    (version,) = yaml.safe_load(Path(str(operator.locate_file(DEFINITION))).read_text())["spec"]["versions"]
    job = next(yaml.safe_load_all(Path(__file__).with_name("job.yaml").read_text()))
    jsonschema.validate(job["spec"], strict(version["schema"]["openAPIV3Schema"]["properties"]["spec"]))
    print(f"job.yaml is a valid {job['kind']} for dask-kubernetes {operator.version}")
