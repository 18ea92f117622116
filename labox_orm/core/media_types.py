"""File extensions and media types, the same on every machine.

The table of `mimetypes` is no use for that, as each version of Python changes it.
"""

import re
from functools import lru_cache
from pathlib import PurePosixPath

UNKNOWN_MEDIA_TYPE = "application/octet-stream"

# Under the start of a media type, each entry has its rest and then its extensions, the usual one
# first. An entry without any is its own extension, less an "x-". Of two types that share an
# extension, a file gets the later.
_TABLE = {
    "application/": """
        epub+zip:epub geo+json:geojson gzip:gz,tgz java-archive:jar json jsonl dicom:dcm
        manifest+json:webmanifest msword:doc,dot,wiz n-quads:nq n-triples:nt octet-stream:bin oda
        ogg:ogx pdf pkcs7-mime:p7c postscript:ps,ai,eps rtf sql toml trig wasm xhtml+xml:xhtml
        xml:xml,xsl,rdf,wsdl,xpdl yaml:yaml,yml zip zstd:zst x-7z-compressed:7z x-bcpio x-bzip2:bz2
        x-cpio x-csh x-dvi x-gtar x-hdf x-hdf5:h5,hdf5 x-httpd-php:php x-ipynb+json:ipynb x-latex
        x-mif x-netcdf:nc,cdf x-npy x-pkcs12:p12,pfx x-pn-realaudio:ram x-python-code:pyc,pyo x-rpm
        x-sh x-shar x-shockwave-flash:swf x-sv4cpio x-sv4crc x-tar x-tcl x-tex x-troff:roff,t,tr
        x-texinfo:texi,texinfo x-troff-man:man x-troff-me:me x-troff-ms:ms x-ustar x-xz
        x-wais-source:src x-debian-package:deb javascript:js""",
    "application/vnd.": """
        android.package-archive:apk apache.arrow.file:arrow apache.arrow.stream:arrows
        apache.parquet:parquet apple.mpegurl:m3u,m3u8 google-earth.kml+xml:kml ms-excel:xls,xlb
        ms-fontobject:eot ms-outlook:msg ms-powerpoint:ppt,pot,ppa,pps,pwz msgpack rar
        sqlite3:sqlite,sqlite3""",
    "application/vnd.oasis.opendocument.": "graphics:odg presentation:odp spreadsheet:ods text:odt",
    "application/vnd.openxmlformats-officedocument.": """
        presentationml.presentation:pptx spreadsheetml.sheet:xlsx wordprocessingml.document:docx""",
    "audio/": """
        3gpp:3gp,3gpp 3gpp2:3g2,3gpp2 aac:aac,adts,loas,ass basic:au,snd flac matroska:mka
        midi:mid,midi mp4:m4a,m4b mpeg:mp3,mp2 ogg:ogg,oga opus webm:weba x-aiff:aif,aifc,aiff
        x-ms-wma:wma x-pn-realaudio:ra vnd.wave:wav wav x-wav""",
    "font/": "otf ttf woff woff2",
    "image/": """
        apng avif bmp emf fits gif heic heif ief jp2 jpeg:jpg,jpe,jpeg jpm jpx jxl png svg+xml:svg
        tiff:tiff,tif vnd.adobe.photoshop:psd vnd.microsoft.icon:ico webp wmf x-cmu-raster:ras
        x-portable-anymap:pnm x-portable-bitmap:pbm x-portable-graymap:pgm x-portable-pixmap:ppm
        x-rgb x-xbitmap:xbm x-xpixmap:xpm x-xwindowdump:xwd""",
    "message/": "rfc822:eml,mht,mhtml,nws",
    "model/": "gltf+json:gltf gltf-binary:glb stl",
    "text/": """
        calendar:ics css csv html:html,htm javascript:js,mjs markdown:md,markdown n3 richtext:rtx
        plain:txt,bat,c,h,ksh,log,pl,srt tab-separated-values:tsv vtt x-python:py x-rst
        x-setext:etx x-sgml:sgm,sgml x-vcard:vcf xml""",
    "video/": """
        matroska:mkv mp4 mpeg:mpeg,m1v,mpa,mpe,mpg ogg:ogv quicktime:mov,qt webm x-flv x-m4v
        x-ms-wmv:wmv x-msvideo:avi x-sgi-movie:movie""",
}
_EXTENSIONS = {
    start + rest: [f".{it}" for it in (extensions or rest.removeprefix("x-")).split(",")]
    for start, entries in _TABLE.items()
    for rest, _, extensions in (entry.partition(":") for entry in entries.split())
}
_MEDIA_TYPES = {it: name for name, extensions in _EXTENSIONS.items() for it in extensions}


# Browsers show these as they are. Any other type may be a page, or become one.
_PASSIVE = re.compile(
    r"(image|audio|video)/[^+]*|text/(plain|csv|markdown|tab-separated-values|vtt)"
    r"|application/(pdf|json|ogg)"
)


def is_active(media_type: str) -> bool:
    """Say whether browsers are known to run scripts in this type, which has no parameters."""
    return media_type.endswith(("/html", "/xml", "+xml", "/xsl", "javascript", "ecmascript"))


def is_passive(media_type: str) -> bool:
    """Say whether browsers are known not to, so that it can be shown on any origin."""
    bare = for_header(media_type).partition(";")[0]
    return bool(_PASSIVE.fullmatch(bare)) and not is_active(bare)


def for_header(media_type: str) -> str:
    """Keep a type and its charset. After a comma, a browser would take a second type instead."""
    bare, _, parameters = media_type.partition(";")
    charset = re.search(r'(?ai)(?:^|;) *charset="?([\w.:-]+)"? *(?:;|$)', parameters)
    return bare.strip().lower() + (f"; charset={charset[1]}" if charset else "")


def media_type_of(filename: str) -> str:
    return _MEDIA_TYPES.get(PurePosixPath(filename).suffix.lower(), UNKNOWN_MEDIA_TYPE)


@lru_cache(maxsize=256)
def extension_of(media_type: str) -> str:
    """Return an extension from the fixed table, so that no user's text gets into a storage key."""
    bare = media_type.partition(";")[0].strip().lower()
    return _EXTENSIONS.get(bare, [".json" if bare.endswith("+json") else ".bin"])[0]
