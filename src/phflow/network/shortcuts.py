"""The conversions of a Network as plain functions, the way networkx spells them."""

from phflow.network.network import Network

from_frames = Network.from_frames
from_networkx = Network.from_networkx
to_networkx = Network.to_networkx
