//! One key that verifies signatures.

use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey};
use p521::ecdsa::signature::Verifier;
use serde_json::Value;

use super::token::{Token, decode_base64};

const MIN_SHARED_KEY_BYTES: usize = 32;
const ED25519_KEY_BYTES: usize = 32;

pub struct Key {
    pub id: Option<String>,
    /// The only algorithm that the key may be used with, if its publisher names one.
    algorithm: Option<String>,
    material: DecodingKey,
}

impl Key {
    /// From the `type` and `key` of the JWT secret. As in Hasura, the type picks the kind of key, not the hash.
    pub fn from_config(kind: &str, key: &str) -> Result<Self, String> {
        let from_pem = match kind.to_ascii_uppercase().as_str() {
            "HS256" | "HS384" | "HS512" => {
                let material = DecodingKey::from_secret(key.as_bytes()).ok();
                return (material.and_then(Self::new)).ok_or_else(|| {
                    format!("a shared key must have at least {MIN_SHARED_KEY_BYTES} characters")
                });
            }
            "RS256" | "RS384" | "RS512" | "PS256" | "PS384" | "PS512" => DecodingKey::from_rsa_pem,
            "ES256" | "ES384" | "ES512" => DecodingKey::from_ec_pem,
            "EDDSA" | "ED25519" => DecodingKey::from_ed_pem,
            _ => return Err("type must be HS, RS, PS or ES with 256, 384 or 512, or Ed25519".to_owned()),
        };
        if key.contains("PRIVATE KEY") {
            return Err("key is a private key; give the public one".to_owned());
        }
        // A PEM that went through an environment file often has its line breaks escaped twice.
        let material = from_pem(key.replace("\\n", "\n").as_bytes()).ok();
        material
            .and_then(Self::new)
            .ok_or_else(|| format!("key is not a PEM public key or certificate for {kind}"))
    }

    /// `None` for a key that is not for signatures, or of a kind that we do not know.
    pub fn from_jwk(jwk: &Value) -> Option<Self> {
        let text = |name: &str| jwk[name].as_str();
        let bytes = |name: &str| decode_base64(text(name)?);
        // Providers write numbers with a leading zero for the sign, or drop the zeros that belong there.
        let number =
            |name: &str| Some(bytes(name)?.into_iter().skip_while(|byte| *byte == 0).collect::<Vec<_>>());
        let coordinate = |name: &str| {
            let size: usize = match text("crv") {
                Some("P-256") => 32,
                Some("P-384") => 48,
                Some("P-521") => 66,
                _ => return bytes(name),
            };
            let number = number(name)?;
            Some([vec![0; size.checked_sub(number.len())?], number].concat())
        };
        if text("use").is_some_and(|purpose| purpose != "sig") {
            return None;
        }
        let material = match text("kty")? {
            "RSA" => DecodingKey::from_rsa_raw_components(&number("n")?, &number("e")?),
            "EC" => DecodingKey::from_ec_der(&[vec![0x04], coordinate("x")?, coordinate("y")?].concat()),
            "OKP" if text("crv")? == "Ed25519" => DecodingKey::from_ed_der(&bytes("x")?),
            "oct" => DecodingKey::from_secret(&bytes("k")?).ok()?,
            _ => return None,
        };
        // An Ed25519 key has only one algorithm, which goes by the names EdDSA and Ed25519.
        let algorithm = text("alg").filter(|_| material.family() != AlgorithmFamily::Ed);
        let (id, algorithm) = (text("kid").map(str::to_owned), algorithm.map(str::to_owned));
        Some(Self { id, algorithm, ..Self::new(material)? })
    }

    fn new(material: DecodingKey) -> Option<Self> {
        let length = material.try_get_as_bytes().map_or(0, <[u8]>::len);
        let sound = match material.family() {
            AlgorithmFamily::Hmac => length >= MIN_SHARED_KEY_BYTES,
            // jsonwebtoken panics on a shorter Ed25519 key.
            AlgorithmFamily::Ed => length == ED25519_KEY_BYTES,
            AlgorithmFamily::Rsa | AlgorithmFamily::Ec => true,
        };
        sound.then_some(Self { id: None, algorithm: None, material })
    }

    /// The token names the algorithm, but only among those of this key's own family.
    pub fn signed(&self, token: &Token) -> bool {
        if self.algorithm.as_ref().is_some_and(|only| *only != token.algorithm) {
            return false;
        }
        let algorithm = match token.algorithm.as_str() {
            "ES512" => {
                return self.material.family() == AlgorithmFamily::Ec && self.verify_p521(token).is_some();
            }
            "Ed25519" => Ok(Algorithm::EdDSA),
            name => name.parse(),
        };
        algorithm.is_ok_and(|algorithm| {
            algorithm.family() == self.material.family()
                && jsonwebtoken::crypto::verify(
                    token.signature,
                    token.message.as_bytes(),
                    &self.material,
                    algorithm,
                )
                .unwrap_or(false)
        })
    }

    fn verify_p521(&self, token: &Token) -> Option<()> {
        let key = p521::ecdsa::VerifyingKey::from_sec1_bytes(self.material.try_get_as_bytes().ok()?).ok()?;
        let signature = p521::ecdsa::Signature::from_slice(&decode_base64(token.signature)?).ok()?;
        key.verify(token.message.as_bytes(), &signature).ok()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use jsonwebtoken::{EncodingKey, Header};
    use serde_json::json;

    use super::*;

    /// One public key in each of its forms, and tokens that PyJWT signed with its private half.
    #[derive(serde::Deserialize)]
    struct Sample {
        pems: Vec<String>,
        jwk: Value,
        tokens: BTreeMap<String, String>,
    }

    impl Sample {
        fn all() -> Vec<Self> {
            serde_json::from_str(include_str!("signed_tokens.json")).unwrap()
        }

        fn keys(&self) -> Vec<Key> {
            let kind = self.tokens.keys().next().unwrap();
            let pems =
                self.pems.iter().map(|pem| Key::from_config(kind, &pem.replace('\n', "\r\n")).unwrap());
            pems.chain([Key::from_jwk(&self.jwk).unwrap()]).collect()
        }
    }

    #[test]
    fn each_form_of_a_key_accepts_its_own_tokens_and_no_others() {
        let samples = Sample::all();
        for (owner, keys) in samples.iter().map(Sample::keys).enumerate() {
            for (signer, sample) in samples.iter().enumerate() {
                for (algorithm, token) in &sample.tokens {
                    let mut token = Token::parse(token).unwrap();
                    assert!(keys.iter().all(|key| key.signed(&token) == (owner == signer)), "{algorithm}");
                    token.message = &token.message[1..];
                    assert!(!keys[0].signed(&token), "{algorithm}");
                }
            }
        }
    }

    #[test]
    fn a_published_key_may_be_in_plain_base64_and_have_a_sign_byte() {
        use base64::prelude::{BASE64_STANDARD, Engine};
        for Sample { mut jwk, tokens, .. } in Sample::all() {
            let sign = vec![0; usize::from(jwk["kty"] != "OKP")];
            for name in ["n", "e", "x", "y"] {
                if let Some(bytes) = jwk[name].as_str().and_then(decode_base64) {
                    jwk[name] = BASE64_STANDARD.encode([sign.clone(), bytes].concat()).into();
                }
            }
            let key = Key::from_jwk(&jwk).unwrap();
            for (algorithm, token) in tokens {
                assert!(key.signed(&Token::parse(&format!("{token}==")).unwrap()), "{algorithm}");
            }
        }
    }

    #[test]
    fn a_public_key_is_never_used_as_a_shared_one() {
        for sample in Sample::all() {
            let key = &sample.keys()[0];
            for secret in [sample.pems[0].as_bytes(), key.material.try_get_as_bytes().unwrap()] {
                let secret = EncodingKey::from_secret(secret).unwrap();
                let token = jsonwebtoken::encode(&Header::default(), &json!({}), &secret).unwrap();
                assert!(!key.signed(&Token::parse(&token).unwrap()));
            }
        }
    }

    #[test]
    fn a_published_key_keeps_to_its_algorithm_and_use() {
        let Sample { mut jwk, tokens, .. } = Sample::all().remove(0);
        jwk["alg"] = "RS256".into();
        let key = Key::from_jwk(&jwk).unwrap();
        assert!(key.signed(&Token::parse(&tokens["RS256"]).unwrap()));
        assert!(!key.signed(&Token::parse(&tokens["PS256"]).unwrap()));
        jwk["use"] = "enc".into();
        assert!(Key::from_jwk(&jwk).is_none());
        assert!(Key::from_jwk(&json!({"kty": "OKP", "crv": "Ed25519", "x": "AAAA"})).is_none());
    }
}
