//! Builds the kernel program and the gRPC code into `OUT_DIR`.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{env, fs};

use prost::Message;
use protox::prost_reflect::prost_types::field_descriptor_proto::{Label, Type};

mod program;
mod toolchain;

const STATE_MESSAGES: &[&str] = &[
    "State",
    "Host",
    "Capacity",
    "Vrf",
    "Port",
    "Route",
    "Via",
    "Rule",
    "Check",
    "Bgp",
    "Neighbor",
    "Policy",
    "Reoriginate",
    "PortPeer",
    "Transit",
    "TransitNext",
    "Mirror",
];

fn main() -> ExitCode {
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    match program::build("forwarder-ebpf", "../forwarder-ebpf", "vpe-bpf", &out)
        .and_then(|()| build_api(&out))
    {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn build_api(out: &Path) -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let descriptors = protox::compile(["vpe.proto"], ["proto"])?;
    fs::write(out.join("vpe.descriptors"), descriptors.encode_to_vec())?;
    // `--json` prints the messages as they are, and the host file is read into those of the state.
    let mut builder =
        tonic_prost_build::configure().type_attribute(".vpe.v1", "#[derive(serde::Serialize)]");
    for message in descriptors.file.iter().flat_map(|file| &file.message_type) {
        if !STATE_MESSAGES.contains(&message.name()) {
            continue;
        }
        let path = format!(".vpe.v1.{}", message.name());
        builder = builder
            .type_attribute(&path, "#[derive(serde::Deserialize)] #[cfg_attr(test, derive(schemars::JsonSchema))] #[serde(deny_unknown_fields)]");
        for field in &message.field {
            let attribute = if field.proto3_optional() {
                r#"#[serde(skip_serializing_if = "Option::is_none")]"#
            } else if field.label() == Label::Repeated
                && field.name().ends_with("_ports")
                && field.r#type() == Type::String
            {
                r#"#[serde(default, deserialize_with = "crate::state::file::ports")] #[cfg_attr(test, schemars(with = "Vec<crate::state::file::PortOrRange>"))]"#
            } else if field.label() == Label::Repeated && field.name() != "via" {
                // A route without `via` is a mistake more often than a discard.
                "#[serde(default)]"
            } else {
                continue;
            };
            builder = builder.field_attribute(format!("{path}.{}", field.name()), attribute);
        }
    }
    for field in
        ["TracedPacket", "Probe", "Explanation"].map(|message| format!(".vpe.v1.{message}.frame"))
    {
        builder =
            builder.field_attribute(field, r#"#[serde(serialize_with = "crate::headers::hex")]"#);
    }
    builder.compile_fds(descriptors)?;
    Ok(())
}
