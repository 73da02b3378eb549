"""Takes the fields' data to each worker of a Dask cluster once, also to those that join later."""

import uuid

from distributed import WorkerPlugin

from gpumap.fields.sources import values_of
from gpumap.formula.system import System


class FieldData(WorkerPlugin):
    """It need only exist on a worker. The jobs there then find the data by its digest."""

    def __init__(self, system: System) -> None:
        self.name = f"gpumap-fields-{uuid.uuid4().hex}"
        self.data = [field.data for field in system.fields.values()]
        for data in self.data:  # A worker may not see the file.
            values_of(data)
