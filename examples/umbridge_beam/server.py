"""Serves a simply supported beam under a point load: python server.py [PORT]"""

import sys
from functools import partial

import umbridge
from aiohttp import web


class Beam(umbridge.Model):
    def get_input_sizes(self, config):
        return [3]

    def get_output_sizes(self, config):
        return [1]

    def __call__(self, parameters, config):
        load, span, stiffness = parameters[0]
        return [[load * span**3 / (48 * stiffness)]]

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        load, span, stiffness = parameters[0]
        weighted = sens[0] * self(parameters, config)[0][0]
        return [weighted / load, 3 * weighted / span, -weighted / stiffness]

    def supports_evaluate(self):
        return True

    def supports_gradient(self):
        return True


web.run_app = partial(web.run_app, host="127.0.0.1")  # umbridge would listen to the whole network
umbridge.serve_models([Beam("beam")], int(sys.argv[1]) if len(sys.argv) > 1 else 4242)
