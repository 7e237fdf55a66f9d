"""The compiled part of the Tennessee Eastman plant. Whatever a kernel uses lives in this folder."""
