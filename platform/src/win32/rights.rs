//! Access control lists, which do on Windows what a mode does on Unix.

#![allow(unsafe_code, reason = "no well-kept crate wraps these calls")]

use std::{
    ffi::c_void,
    io,
    os::windows::io::{AsRawHandle, BorrowedHandle, FromRawHandle, OwnedHandle},
    path::Path,
    ptr::{null, null_mut},
};

use windows_sys::Win32::{
    Foundation::LocalFree,
    Security::{
        ACE_HEADER, ACL,
        Authorization::{
            ConvertSidToStringSidW, ConvertStringSecurityDescriptorToSecurityDescriptorW,
            GetNamedSecurityInfoW, GetSecurityInfo, SDDL_REVISION_1, SE_FILE_OBJECT,
            SE_KERNEL_OBJECT, SetNamedSecurityInfoW,
        },
        DACL_SECURITY_INFORMATION, GetAce, GetSecurityDescriptorControl, GetTokenInformation,
        INHERITED_ACE, OWNER_SECURITY_INFORMATION, PROTECTED_DACL_SECURITY_INFORMATION, PSID,
        SE_DACL_PROTECTED, SECURITY_ATTRIBUTES, TOKEN_QUERY, TOKEN_USER, TokenUser,
        UNPROTECTED_DACL_SECURITY_INFORMATION,
    },
    System::Threading::{GetCurrentProcess, OpenProcessToken},
};

use super::{checked, coded, verbatim, wide};

/// Memory that a call has allocated for its result.
struct Allocated(*mut c_void);

impl Drop for Allocated {
    fn drop(&mut self) {
        // SAFETY: the pointer is null, or is a result that must be freed this way, once.
        unsafe { LocalFree(self.0) };
    }
}

/// Calls `create` with attributes that make this user the owner, and give access only to this user and to the system.
pub fn privately<T>(
    create: impl FnOnce(*mut SECURITY_ATTRIBUTES) -> io::Result<T>,
) -> io::Result<T> {
    let user = this_user()?;
    // `P` shuts out what the parent grants, and `OICI` passes these rights on to what is created inside.
    let text = wide(format!("O:{user}D:P(A;OICI;FA;;;{user})(A;OICI;FA;;;SY)"))?;
    let mut descriptor = Allocated(null_mut());
    // SAFETY: the text ends in a NUL, and the call writes one pointer.
    checked(unsafe {
        ConvertStringSecurityDescriptorToSecurityDescriptorW(
            text.as_ptr(),
            SDDL_REVISION_1,
            &raw mut descriptor.0,
            null_mut(),
        )
    })?;
    let mut attributes = SECURITY_ATTRIBUTES {
        nLength: size_of::<SECURITY_ATTRIBUTES>() as u32,
        lpSecurityDescriptor: descriptor.0,
        bInheritHandle: 0,
    };
    create(&raw mut attributes)
}

/// Whether this user owns the object behind `handle`.
pub fn is_own(handle: BorrowedHandle<'_>) -> io::Result<bool> {
    let (mut owner, mut descriptor) = (null_mut(), Allocated(null_mut()));
    // SAFETY: the handle is open while it is borrowed. `owner` points into `descriptor`, which outlives its use.
    unsafe {
        coded(GetSecurityInfo(
            handle.as_raw_handle(),
            SE_KERNEL_OBJECT,
            OWNER_SECURITY_INFORMATION,
            &raw mut owner,
            null_mut(),
            null_mut(),
            null_mut(),
            &raw mut descriptor.0,
        ))?;
        Ok(text_of(owner)? == this_user()?)
    }
}

/// Gives `new` the access list of `old`, unless `old` has only what its folder passes on.
pub fn copy(old: &Path, new: &Path) -> io::Result<()> {
    let (old, new) = (wide(verbatim(old)?)?, wide(verbatim(new)?)?);
    let (mut list, mut descriptor) = (null_mut::<ACL>(), Allocated(null_mut()));
    let (mut control, mut revision) = (0, 0);
    // SAFETY: both paths end in a NUL. `list` and its entries lie in `descriptor`, which outlives their use, and each
    // entry begins with a header.
    unsafe {
        coded(GetNamedSecurityInfoW(
            old.as_ptr(),
            SE_FILE_OBJECT,
            DACL_SECURITY_INFORMATION,
            null_mut(),
            null_mut(),
            &raw mut list,
            null_mut(),
            &raw mut descriptor.0,
        ))?;
        checked(GetSecurityDescriptorControl(descriptor.0, &raw mut control, &raw mut revision))?;
        let is_protected = control & SE_DACL_PROTECTED != 0;
        let is_explicit = |index: u16| {
            let mut entry = null_mut();
            GetAce(list, index.into(), &raw mut entry) != 0
                && u32::from((*entry.cast::<ACE_HEADER>()).AceFlags) & INHERITED_ACE == 0
        };
        if list.is_null() || !(is_protected || (0..(*list).AceCount).any(is_explicit)) {
            return Ok(());
        }
        let inheritance = match is_protected {
            true => PROTECTED_DACL_SECURITY_INFORMATION,
            false => UNPROTECTED_DACL_SECURITY_INFORMATION,
        };
        coded(SetNamedSecurityInfoW(
            new.as_ptr(),
            SE_FILE_OBJECT,
            DACL_SECURITY_INFORMATION | inheritance,
            null_mut(),
            null_mut(),
            list,
            null(),
        ))
    }
}

/// The id of the user who runs this process, such as `S-1-5-21-…`.
fn this_user() -> io::Result<String> {
    // The longest id has 68 bytes, and follows the struct that points to it.
    let (mut token, mut buffer, mut len) = (null_mut(), [0u64; 16], 0);
    // SAFETY: the token is this function's to close. The buffer has the stated size and the alignment of the struct
    // that the call puts at its start.
    unsafe {
        checked(OpenProcessToken(GetCurrentProcess(), TOKEN_QUERY, &raw mut token))?;
        let token = OwnedHandle::from_raw_handle(token);
        let (start, size) = (buffer.as_mut_ptr(), size_of_val(&buffer) as u32);
        checked(GetTokenInformation(
            token.as_raw_handle(),
            TokenUser,
            start.cast(),
            size,
            &raw mut len,
        ))?;
        text_of((*start.cast::<TOKEN_USER>()).User.Sid)
    }
}

/// # Safety
/// `id` must be null, or point to a valid security id.
unsafe fn text_of(id: PSID) -> io::Result<String> {
    let mut text = null_mut();
    // SAFETY: the call checks `id` for null. After a success, `text` is an allocated string that ends in a NUL.
    unsafe {
        checked(ConvertSidToStringSidW(id, &raw mut text))?;
        let _allocated = Allocated(text.cast());
        let len = (0..).take_while(|at| *text.add(*at) != 0).count();
        Ok(String::from_utf16_lossy(std::slice::from_raw_parts(text, len)))
    }
}
