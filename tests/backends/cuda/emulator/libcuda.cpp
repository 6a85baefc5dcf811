// A library in the place of the driver's, which prints the calls that reach it.
// It is built against NVIDIA's own header, so each function has the declared signature.

#include <cuda.h>
#include <dlfcn.h>
#include <stdio.h>
#include <string>

#define SAY(...) (printf(__VA_ARGS__), puts(""), fflush(stdout), CUDA_SUCCESS)

CUresult cuGetProcAddress(const char* name, void** function, int, cuuint64_t,
                          CUdriverProcAddressQueryResult*) {
  void* self = dlopen("libcuda.so.1", RTLD_NOW);
  *function = dlsym(self, (std::string(name) + "_v2").c_str());
  if (!*function) *function = dlsym(self, name);
  return CUDA_SUCCESS;
}

CUresult cuDriverGetVersion(int* version) {
  *version = CUDA_VERSION;
  return CUDA_SUCCESS;
}

CUresult cuInit(unsigned flags) { return SAY("init %u", flags); }

CUresult cuDeviceGet(CUdevice* device, int ordinal) {
  *device = 70 + ordinal;
  return CUDA_SUCCESS;
}

CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice device) {
  *context = (CUcontext)0xc0;
  return SAY("retain %d", device);
}

CUresult cuCtxPushCurrent(CUcontext context) { return SAY("push %p", context); }

CUresult cuCtxPopCurrent(CUcontext*) { return SAY("pop"); }

CUresult cuModuleLoadData(CUmodule* module, const void* image) {
  *module = (CUmodule)0xd0;
  return SAY("load %.3s", (const char*)image + 1);
}

CUresult cuModuleGetFunction(CUfunction* function, CUmodule module, const char* name) {
  *function = (CUfunction)0xf0;
  return SAY("get %p %s", module, name);
}

CUresult cuLaunchKernel(CUfunction function, unsigned grid_x, unsigned grid_y, unsigned grid_z,
                        unsigned block_x, unsigned block_y, unsigned block_z, unsigned shared_bytes,
                        CUstream stream, void** parameters, void** extra) {
  if (extra || block_x > 1024) return CUDA_ERROR_INVALID_VALUE;
  long* fields = (long*)parameters[0];
  return SAY("launch %p (%u %u %u) (%u %u %u) %u %p {%ld %ld}", function, grid_x, grid_y, grid_z,
             block_x, block_y, block_z, shared_bytes, stream, fields[0], fields[1]);
}
