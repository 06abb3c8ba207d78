"""The payload formats. To add one, write a `Format`, list it here and in `FormatName`."""

from swcpd_stream.readings.formats.avro import Avro
from swcpd_stream.readings.formats.base import Format
from swcpd_stream.readings.formats.connect import Connect
from swcpd_stream.readings.formats.influx import Influx, Telegraf
from swcpd_stream.readings.formats.lorawan import LoRaWAN
from swcpd_stream.readings.formats.mqtt import Mqtt
from swcpd_stream.readings.formats.opcua import OpcUa
from swcpd_stream.readings.formats.otlp import Otlp
from swcpd_stream.readings.formats.plain import Json
from swcpd_stream.readings.formats.prometheus import Prometheus
from swcpd_stream.readings.formats.protobuf import Protobuf
from swcpd_stream.readings.formats.rekeyed import Rekeyed
from swcpd_stream.readings.formats.senml import SenML
from swcpd_stream.readings.formats.sparkplug import Sparkplug

# The first that claims a record decodes it. Influx takes all that is not JSON, so binary formats
# stand before it. A document's paths are offered to each in turn too.
FORMATS: tuple[type[Format], ...] = (
    Rekeyed,
    Mqtt,
    Avro,
    Protobuf,
    Otlp,
    Sparkplug,
    Prometheus,
    Influx,
    Connect,
    SenML,
    Json,
    OpcUa,
    Telegraf,
    LoRaWAN,
)
# The values of the setting `format` under which a record may be plain JSON.
IN_JSON = {"auto", *(one.name for one in (Connect, Json, OpcUa, SenML, Telegraf, LoRaWAN))}
