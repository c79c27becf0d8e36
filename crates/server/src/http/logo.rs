//! The maker's logo.

use std::path::Path;

use bytes::Bytes;

use crate::base::error::{Error, OrFault, Result};

pub struct Logo {
    pub kind: &'static str,
    pub bytes: Bytes,
}

impl Logo {
    pub fn read(path: &Path) -> Result<Self> {
        let kind =
            match path.extension().unwrap_or_default().to_string_lossy().to_lowercase().as_str() {
                "svg" => "image/svg+xml",
                "png" => "image/png",
                "jpg" | "jpeg" => "image/jpeg",
                "webp" => "image/webp",
                _ => {
                    return Err(Error::Fault(
                        "`logo` must be an .svg, .png, .jpg or .webp file".into(),
                    ));
                }
            };
        Ok(Self {
            kind,
            bytes: std::fs::read(path)
                .or_fault(&format!("read `logo` ({})", path.display()))?
                .into(),
        })
    }
}
