"""A cFS Data Storage file. What follows its headers is read as a file of bare packets is."""

from dataclasses import replace

from dds_server.archive.ingest.job import Job
from dds_server.archive.ingest.readers.raw import read_raw
from dds_server.formats.wrappers import cfs


def read_cfs(job: Job) -> None:
    job.source = replace(job.source, start=cfs.packets_start(job.source.sample.head))
    read_raw(job)
