"""The engine of joint models, whose cells load on the channels of several terms."""
