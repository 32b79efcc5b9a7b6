"""Each image's energy conversion factor (ECF): a source's rate over its flux."""
