"""Keys and X.509 certificates, all as PEM text."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

SERVER_NAME = "server.verifi.invalid"
"""What clients verify instead of a host name: a federation's authority signs one server only."""

LONG_LIFE = timedelta(days=20 * 365)
_CLOCK_SKEW = timedelta(days=2)
PublicKey = ec.EllipticCurvePublicKey


@dataclass(frozen=True)
class Identity:
    """Holds one end's TLS certificate and key, and the authority against which it verifies the other end."""

    authority: str
    certificate: str
    key: str = field(repr=False)

    def check(self) -> None:
        """Raise ValueError unless the three belong together. gRPC would only fail to connect."""
        try:
            certificate = _certificate(self.certificate)
            certificate.verify_directly_issued_by(_certificate(self.authority))
            matches = certificate.public_key() == _private_key(self.key).public_key()
        except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion) as error:
            raise ValueError("a key or certificate is unreadable, or from another authority") from error
        if not matches:
            raise ValueError("the key does not belong to the certificate")

    @property
    def has_expired(self) -> bool:
        return _certificate(self.certificate).not_valid_after_utc < datetime.now(UTC)


def new_key() -> str:
    key = ec.generate_private_key(ec.SECP256R1())
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()


def public_pem(public: PublicKey) -> str:
    return public.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()


def certificate_id(certificate: str) -> str:
    return _certificate(certificate).fingerprint(hashes.SHA256()).hex()


def new_authority() -> Identity:
    key = new_key()
    private = _private_key(key)
    subject = _subject(f"VeriFi authority {x509.random_serial_number() % 2**64:016x}")
    signs_certificates = x509.KeyUsage(
        digital_signature=False,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=True,
        crl_sign=True,
        encipher_only=False,
        decipher_only=False,
    )
    builder = (
        _builder(subject, subject, private.public_key(), LONG_LIFE)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(signs_certificates, critical=True)
    )
    certificate = builder.sign(private, hashes.SHA256()).public_bytes(Encoding.PEM).decode()
    return Identity(certificate, certificate, key)


def certify(issuer: Identity, public: PublicKey, lifetime: timedelta, *, server: bool = False) -> str:
    """Sign a key for one role only, so that no client can pose as the server."""
    signer = _private_key(issuer.key)
    role = ExtendedKeyUsageOID.SERVER_AUTH if server else ExtendedKeyUsageOID.CLIENT_AUTH
    subject = _subject(SERVER_NAME if server else "VeriFi client")
    builder = (
        _builder(subject, _certificate(issuer.certificate).subject, public, lifetime)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.ExtendedKeyUsage([role]), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False)
    )
    if server:
        builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName(SERVER_NAME)]), False)
    return builder.sign(signer, hashes.SHA256()).public_bytes(Encoding.PEM).decode()


def new_identity(issuer: Identity, lifetime: timedelta, *, server: bool = False) -> Identity:
    key = new_key()
    certificate = certify(issuer, _private_key(key).public_key(), lifetime, server=server)
    return Identity(issuer.certificate, certificate, key)


def signing_request(key: str) -> bytes:
    builder = x509.CertificateSigningRequestBuilder().subject_name(_subject("VeriFi client"))
    return builder.sign(_private_key(key), hashes.SHA256()).public_bytes(Encoding.PEM)


def requested_key(request: bytes) -> PublicKey:
    """The public key of a signing request. ValueError unless the sender holds its private half."""
    try:
        parsed = x509.load_pem_x509_csr(request)
        public, signed = parsed.public_key(), parsed.is_signature_valid
    except (UnsupportedAlgorithm, x509.InvalidVersion) as error:
        raise ValueError("unsupported request") from error
    if not (signed and isinstance(public, PublicKey) and public.curve.name == "secp256r1"):
        raise ValueError("not signed by a P-256 key")
    return public


def _builder(
    subject: x509.Name, issuer: x509.Name, public: PublicKey, lifetime: timedelta
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return x509.CertificateBuilder(
        issuer_name=issuer,
        subject_name=subject,
        public_key=public,
        serial_number=x509.random_serial_number(),
        not_valid_before=now - _CLOCK_SKEW,
        not_valid_after=now + lifetime,
    ).add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)


def _subject(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _certificate(pem: str) -> x509.Certificate:
    return x509.load_pem_x509_certificate(pem.encode())


def _private_key(pem: str) -> ec.EllipticCurvePrivateKey:
    key = serialization.load_pem_private_key(pem.encode(), password=None)
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise ValueError("not an elliptic-curve key")
    return key
