"""Editing an earlier part of a run's TensorBoard log."""

from pathlib import Path

from tensorboard.backend.event_processing.event_file_loader import RawEventFileLoader
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter

from decentral_torch.disk import atomically


def drop_hyperparameters(file: Path) -> None:
    """TensorBoard shows the first that it finds in a folder, which a resumed run has outdated."""
    if b"_hparams_/" not in file.read_bytes():
        return
    records = list(RawEventFileLoader(str(file)).Load())
    # TensorBoard would read a file with "tfevents" in its name while it is half written.
    with atomically(file, file.with_name("log.partial")) as stream:
        writer = RecordWriter(stream)
        for record in records:
            values = Event.FromString(record).summary.value
            if not any(value.tag.startswith("_hparams_/") for value in values):
                writer.write(record)
