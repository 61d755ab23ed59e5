package snowflaked.client.internal.io;

import static java.nio.charset.StandardCharsets.ISO_8859_1;
import static java.util.stream.Collectors.joining;
import static java.util.stream.Collectors.toList;

import java.io.ByteArrayInputStream;
import java.io.ByteArrayOutputStream;
import java.io.IOException;
import java.io.InputStream;
import java.nio.file.Files;
import java.nio.file.Path;
import java.nio.file.attribute.BasicFileAttributes;
import java.security.GeneralSecurityException;
import java.security.KeyFactory;
import java.security.KeyStore;
import java.security.PrivateKey;
import java.security.PublicKey;
import java.security.Signature;
import java.security.cert.Certificate;
import java.security.cert.CertificateFactory;
import java.security.spec.PKCS8EncodedKeySpec;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Base64;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.function.Supplier;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import java.util.stream.Stream;
import javax.net.ssl.KeyManager;
import javax.net.ssl.KeyManagerFactory;
import javax.net.ssl.SSLContext;
import javax.net.ssl.TrustManager;
import javax.net.ssl.TrustManagerFactory;
import snowflaked.client.TlsException;

/** A TLS context made from PEM files, and made again when they change. */
public final class PemFiles implements Supplier<SSLContext> {

  private static final int MAX_FILE_BYTES = 4 << 20;
  private static final Pattern CERTIFICATE = Pattern.compile("-----BEGIN CERTIFICATE-----([^-]+)-----END");
  private static final Pattern KEY = Pattern.compile("-----BEGIN (RSA |EC )?PRIVATE KEY-----([^-]+)-----END");
  private static final Map<String, String> SIGNATURES = Map.of(
    "RSA",
    "SHA256withRSA",
    "EC",
    "SHA256withECDSA",
    "EdDSA",
    "EdDSA"
  );
  private static final char[] NO_PASSWORD = {};

  private final Path ca;
  private final Path certificate;
  private final Path key;
  private final List<Path> files;
  private List<Object> version;
  private SSLContext context;

  /** With no {@code ca}, the JVM's trust store applies. The other two are both given or both null. */
  public PemFiles(Path ca, Path certificate, Path key) {
    this.ca = ca;
    this.certificate = certificate;
    this.key = key;
    this.files = Stream.of(ca, certificate, key).filter(Objects::nonNull).distinct().collect(toList());
    get();
  }

  @Override
  public synchronized SSLContext get() {
    try {
      List<Object> current = version();
      if (!current.equals(version)) {
        context = load();
        version = current;
      }
    } catch (IOException | GeneralSecurityException | IllegalArgumentException e) {
      // In the middle of a renewal the key and certificate do not match, so the last context stays.
      if (context == null) {
        throw new TlsException(
          "Cannot load " +
            files.stream().map(Path::toString).collect(joining(", ")) +
            " for TLS: " +
            e +
            ". Give readable PEM files, with a key that matches its certificate and has no passphrase."
        );
      }
    }
    return context;
  }

  private List<Object> version() throws IOException {
    List<Object> stamps = new ArrayList<>();
    for (Path file : files) {
      var attributes = Files.readAttributes(file, BasicFileAttributes.class);
      stamps.add(Arrays.asList(attributes.fileKey(), attributes.lastModifiedTime(), attributes.size()));
    }
    return stamps;
  }

  private SSLContext load() throws IOException, GeneralSecurityException {
    if (files.isEmpty()) {
      return SSLContext.getDefault();
    }
    var loaded = SSLContext.getInstance("TLS");
    loaded.init(certificate == null ? null : keyManagers(), ca == null ? null : trustManagers(), null);
    return loaded;
  }

  private TrustManager[] trustManagers() throws IOException, GeneralSecurityException {
    KeyStore store = emptyStore();
    for (Certificate authority : readCertificates(ca)) {
      store.setCertificateEntry("ca-" + store.size(), authority);
    }
    var factory = TrustManagerFactory.getInstance(TrustManagerFactory.getDefaultAlgorithm());
    factory.init(store);
    return factory.getTrustManagers();
  }

  private KeyManager[] keyManagers() throws IOException, GeneralSecurityException {
    Certificate[] chain = readCertificates(certificate);
    KeyStore store = emptyStore();
    store.setKeyEntry("client", readKey(chain[0].getPublicKey()), NO_PASSWORD, chain);
    var factory = KeyManagerFactory.getInstance(KeyManagerFactory.getDefaultAlgorithm());
    factory.init(store, NO_PASSWORD);
    return factory.getKeyManagers();
  }

  private static KeyStore emptyStore() throws IOException, GeneralSecurityException {
    var store = KeyStore.getInstance("JKS"); // PKCS12 would spend a long time encrypting the key
    store.load(null, null);
    return store;
  }

  private static Certificate[] readCertificates(Path file) throws IOException, GeneralSecurityException {
    var factory = CertificateFactory.getInstance("X.509");
    List<Certificate> found = new ArrayList<>();
    for (Matcher block = CERTIFICATE.matcher(read(file)); block.find(); ) {
      found.add(
        factory.generateCertificate(new ByteArrayInputStream(Base64.getMimeDecoder().decode(block.group(1))))
      );
    }
    if (found.isEmpty()) {
      throw new IOException(file + " has no certificate");
    }
    return found.toArray(new Certificate[0]);
  }

  private PrivateKey readKey(PublicKey publicKey) throws IOException, GeneralSecurityException {
    Matcher block = KEY.matcher(read(key));
    if (!block.find()) {
      throw new IOException(key + " has no unencrypted private key");
    }
    byte[] der = Base64.getMimeDecoder().decode(block.group(2));
    var spec = new PKCS8EncodedKeySpec(block.group(1) == null ? der : toPkcs8(der, publicKey));
    PrivateKey privateKey = KeyFactory.getInstance(publicKey.getAlgorithm()).generatePrivate(spec);
    String algorithm = SIGNATURES.get(publicKey.getAlgorithm());
    if (algorithm != null) {
      var signature = Signature.getInstance(algorithm);
      signature.initSign(privateKey);
      signature.update((byte) 0);
      byte[] signed = signature.sign();
      signature.initVerify(publicKey);
      signature.update((byte) 0);
      if (!signature.verify(signed)) {
        throw new IOException(key + " is not the key of " + certificate);
      }
    }
    return privateKey;
  }

  /** Java reads only PKCS #8: a version, the algorithm as the public key names it, and the older form. */
  private static byte[] toPkcs8(byte[] olderForm, PublicKey publicKey) {
    byte[] info = publicKey.getEncoded();
    int start = 2 + (info[1] < 0 ? info[1] & 0x7f : 0); // after the outer tag and length
    byte[] algorithm = Arrays.copyOfRange(info, start, start + 2 + info[start + 1]);
    return der(0x30, new byte[] { 2, 1, 0 }, algorithm, der(0x04, olderForm));
  }

  private static byte[] der(int tag, byte[]... parts) {
    int length = Arrays.stream(parts)
      .mapToInt(part -> part.length)
      .sum();
    var out = new ByteArrayOutputStream();
    out.write(tag);
    if (length > 0xff) {
      out.write(0x82);
      out.write(length >> 8);
    } else if (length > 0x7f) {
      out.write(0x81);
    }
    out.write(length);
    Arrays.stream(parts).forEach(out::writeBytes);
    return out.toByteArray();
  }

  private static String read(Path file) throws IOException {
    try (InputStream in = Files.newInputStream(file)) {
      return new String(in.readNBytes(MAX_FILE_BYTES), ISO_8859_1);
    }
  }
}
